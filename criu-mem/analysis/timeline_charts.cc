#include "criu-mem/analysis/timeline_charts.h"

#include <cmath>

#include "criu-mem/analysis/markup.h"
#include "images/util/fail.h"
#include "images/util/path.h"

namespace memimg {
namespace {

using Values = std::vector<double>;

Plot plot_of_height(double height) { return {210, 10, 840, height}; }

// Adds the axis of levels below `contents`.
std::string framed(std::span<const ChainLevel> levels, const Plot& plot, std::string_view id,
                   const std::string& contents) {
  constexpr size_t kMostTicks = 7;
  std::string svg = fmt::format(R"(<svg id="{}" role="img" viewBox="0 0 1100 {:g}">{})", id,
                                plot.bottom() + 38, contents);
  const size_t ticks = std::min(levels.size(), kMostTicks);
  for (size_t tick = 0; tick < ticks; ++tick) {
    const size_t level = tick * (levels.size() - 1) / std::max<size_t>(ticks - 1, 1);
    const double x = plot.x(static_cast<double>(level) + 0.5, levels.size());
    const std::chrono::duration<double> since = levels[level].time - levels[0].time;
    svg += fmt::format(R"(<path class="rule" d="M{:.1f} {:g}v5"/>)", x, plot.bottom());
    svg += svg_label(x, plot.bottom() + 18, "middle", time_text(since.count()));
    svg += svg_label(x, plot.bottom() + 33, "middle",
                     as_text(name_of(levels[level].source).substr(0, 16)));
  }
  return svg + "</svg>\n";
}

std::string scale(const Plot& plot, double most, int steps, std::string (*text)(double)) {
  std::string svg;
  for (int step = 0; step <= (most > 0 ? steps : 0); ++step) {
    const double value = most * step / steps;
    const double y = plot.y(value, most);
    svg += fmt::format(R"(<path class="rule" d="M{:g} {:.1f}h{:g}"/>)", plot.left, y, plot.width);
    svg += svg_label(plot.left - 8, y + 4, "end", text(value));
  }
  return svg;
}

// The oldest level has all of memory and would dwarf the rest, so it may be cut off.
std::string bars(std::span<const ChainLevel> levels, std::string_view id, const Values& values,
                 std::string (*text)(double)) {
  const Plot plot = plot_of_height(70);
  const double most = *std::max_element(values.begin() + (values.size() > 1 ? 1 : 0), values.end());
  std::string svg = scale(plot, most, 2, text);
  svg += fmt::format(R"(<path class="bars" d="{}"/>)", plot.area(values, most));
  if (values[0] > most)
    svg += svg_label(plot.x(1, values.size()) + 4, plot.top - 1, "start", "← " + text(values[0]));
  return framed(levels, plot, id, svg);
}

// Each is four times the one before. Nothing for no change.
std::optional<size_t> shade_of(float share) {
  if (share <= 0) return std::nullopt;
  size_t shade = kShades - 1;
  for (; shade > 0 && share < 0.5F; --shade) share *= 4;
  return shade;
}

// One path for each shade, in which a cell is a unit square.
std::string heat_cells(const std::vector<HeatMap::Row>& rows) {
  std::array<std::string, kShades> paths;
  for (size_t row = 0; row < rows.size(); ++row) {
    const std::vector<float>& shares = rows[row].changed;
    for (size_t first = 0, end = 0; first < shares.size(); first = end) {
      const std::optional<size_t> shade = shade_of(shares[first]);
      while (end < shares.size() && shade_of(shares[end]) == shade) ++end;
      if (shade)
        paths[*shade] += fmt::format("M{} {}.5h{}", first, rows.size() - 1 - row, end - first);
    }
  }
  std::string svg;
  for (size_t shade = 0; shade < kShades; ++shade)
    svg += fmt::format(R"(<path class="heat{}" d="{}"/>)", shade, paths[shade]);
  return svg;
}

// Where a mapping begins, and now and then within one, as far as there is room.
std::string heat_labels(const std::vector<HeatMap::Row>& rows, const Plot& plot) {
  std::string svg;
  const std::string* last_name = nullptr;
  double last_y = HUGE_VAL;
  for (size_t row = 0; row < rows.size(); ++row) {
    const double y = plot.y(static_cast<double>(row), static_cast<double>(rows.size()));
    const std::string& name = rows[row].mapping;
    if (last_y - y < (last_name == nullptr || *last_name != name ? 13 : 65)) continue;
    svg += fmt::format(R"(<path class="rule" d="M{:g} {:.1f}h-5"/>)", plot.left, y);
    svg += svg_label(plot.left - 8, y, "end",
                     fmt::format("<title>{}</title><tspan>{}</tspan> {}", as_text(name),
                                 as_text(name_of(name).substr(0, 12)), rows[row].start));
    last_name = &name;
    last_y = y;
  }
  return svg;
}

}  // namespace

std::string draw_growth(std::span<const ChainLevel> levels, std::span<const Growth::Series> series,
                        size_t bands) {
  Growth::Series rest;
  for (const Growth::Series& other : series.subspan(bands)) {
    for (const auto& [level, change] : other.changes)
      rest.changes[level] = rest.changes[level] + change;
  }
  // What grew most is on top, where it bends no other band.
  std::vector<Values> tops(bands + 1, Values(levels.size()));
  for (size_t band = bands + 1; band-- > 0;) {
    const auto sizes = (band == bands ? rest : series[band]).sizes(levels.size());
    for (size_t level = 0; level < levels.size(); ++level) {
      tops[band][level] =
          static_cast<double>(sizes[level].held) + (band == bands ? 0 : tops[band + 1][level]);
    }
  }
  const Plot plot = plot_of_height(200);
  const double most = std::ranges::max(tops[0]);
  std::string svg = scale(plot, most, 4, size_text);
  for (size_t band = 0; band <= bands; ++band) {
    svg += fmt::format(R"(<path class="{}" d="{}"><title>{}</title></path>)",
                       band == bands ? "rest" : fmt::format("band{}", band),
                       plot.area(tops[band], most),
                       band == bands ? "the rest" : as_text(series[band].name));
  }
  return framed(levels, plot, "growth", svg);
}

std::string draw_heat_map(std::span<const ChainLevel> levels, const HeatMap& heat,
                          uint64_t page_size) {
  const Plot plot = plot_of_height(240);
  const size_t columns = std::min(levels.size(), static_cast<size_t>(plot.width));
  const std::vector<HeatMap::Row> rows = heat.rows(120, columns, page_size);
  if (rows.empty()) return "<p>No page changed.</p>\n";
  const std::string svg = fmt::format(
      R"svg(<rect class="frame" x="{0:g}" y="{1:g}" width="{2:g}" height="{3:g}"/>)svg"
      R"svg(<g class="cells" transform="translate({0:g} {1:g}) scale({4:g} {5:g})">{6}</g>)svg",
      plot.left, plot.top, plot.width, plot.height, plot.width / static_cast<double>(columns),
      plot.height / static_cast<double>(rows.size()), heat_cells(rows));
  return framed(levels, plot, "heat", svg + heat_labels(rows, plot));
}

std::string draw_freezes(std::span<const ChainLevel> levels) {
  if (std::ranges::none_of(levels,
                           [](const ChainLevel& level) { return level.frozen.has_value(); }))
    return "<p>The source does not record it.</p>\n";
  Values seconds;
  for (const ChainLevel& level : levels) {
    seconds.push_back(
        std::chrono::duration<double>(level.frozen.value_or(std::chrono::nanoseconds())).count());
  }
  return bars(levels, "freezes", seconds, time_text);
}

std::string draw_disk_bytes(std::span<const ChainLevel> levels) {
  Values bytes;
  for (const ChainLevel& level : levels) bytes.push_back(static_cast<double>(level.disk_bytes));
  return bars(levels, "bytes", bytes, size_text);
}

std::string draw_small(std::span<const Growth::Size> sizes) {
  const Plot plot{0, 1, 160, 20};
  const size_t count = std::min(sizes.size(), static_cast<size_t>(plot.width));
  Values mapped(count);
  Values held(count);
  for (size_t level = 0; level < sizes.size(); ++level) {
    const size_t at = level * count / sizes.size();
    mapped[at] = std::max(mapped[at], static_cast<double>(sizes[level].mapped));
    held[at] = std::max(held[at], static_cast<double>(sizes[level].held));
  }
  // Each has its own scale, as a mapping can be far larger than what is used of it.
  return fmt::format(
      R"(<svg class="small" viewBox="0 0 160 22"><path class="held" d="{}"/><path class="mapped" d="{}"/></svg>)",
      plot.area(held, std::ranges::max(held)), plot.steps(mapped, std::ranges::max(mapped)));
}

}  // namespace memimg
