// The words and tables of a timeline.
#include "criu-mem/analysis/timeline.h"

#include <fmt/chrono.h>

#include "criu-mem/analysis/markup.h"
#include "criu-mem/analysis/timeline_charts.h"
#include "images/util/fail.h"

namespace memimg {
namespace {

using AllSeries = std::span<const Growth::Series>;

constexpr std::string_view kPageHead = R"(<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width">
<style>
body { font: 14px/1.4 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 1100px; margin: 20px auto; padding: 0 16px }
h1 { font-size: 20px; margin: 0 } h2 { font-size: 15px; margin: 14px 0 2px } p { margin: 2px 0 }
small, text, th { color: #5b6573; fill: #5b6573; font-size: 12px; font-weight: normal }
#verdict { font-size: 17px; margin: 8px 0 } tspan { fill: #1c2430; unicode-bidi: isolate }
svg { display: block } svg.small { width: 160px; height: 22px }
table { border-collapse: collapse; width: 100% } summary { margin-top: 14px; cursor: pointer }
th, td { text-align: right; padding: 2px 8px; border-bottom: 1px solid #e8ebef; white-space: nowrap; font-variant-numeric: tabular-nums }
th:first-child, td:first-child { text-align: left; white-space: normal; overflow-wrap: anywhere }
.key { margin-right: 14px; white-space: nowrap }
.key i { display: inline-block; width: 10px; height: 10px; margin-right: 5px; background: currentColor }
path { fill: currentColor } .rule { stroke: #d9dde3 } .frame { fill: #f6f7f9 }
.cells path { stroke: currentColor; shape-rendering: crispEdges } .mapped { fill: none; stroke: #1c2430 }
.band0 { color: #d55e00 } .band1 { color: #0072b2 } .band2 { color: #009e73 } .band3 { color: #e69f00 }
.band4 { color: #cc79a7 } .band5 { color: #56b4e9 } .rest { color: #c3c9d1 } .bars, .held { color: #7fa8cc }
.heat0 { color: #fbe3c0 } .heat1 { color: #f7bd7a } .heat2 { color: #ee8a3a } .heat3 { color: #cf4f12 } .heat4 { color: #86200a }
</style>
)";

std::string bytes_text(int64_t bytes) { return size_text(static_cast<double>(bytes)); }

std::string change_text(int64_t bytes) {
  return bytes == 0 ? "" : (bytes > 0 ? "+" : "") + bytes_text(bytes);
}

std::string date_text(std::chrono::system_clock::time_point time) {
  return fmt::format("{:%Y-%m-%d %H:%M:%S}",
                     fmt::gmtime(std::chrono::system_clock::to_time_t(time)));
}

std::string series_text(const Growth::Series& series) {
  const bool has_name = series.name.starts_with('/') || series.name.starts_with('[');
  return fmt::format("<bdi>{}</bdi>{}", as_text(series.name),
                     has_name ? "" : fmt::format(" at {}", series.range.start));
}

// One or two sentences on what grew.
std::string verdict(std::span<const ChainLevel> levels, AllSeries series) {
  Growth::Size last;
  Growth::Size growth;
  for (const Growth::Series& each : series) {
    last = last + each.last();
    growth = growth + each.growth();
  }
  if (levels.size() == 1) return fmt::format("{} is in use.", bytes_text(last.held));
  std::string text = fmt::format("Memory in use went from {} to {}",
                                 bytes_text(last.held - growth.held), bytes_text(last.held));
  const std::chrono::duration<double> span = levels.back().time - levels.front().time;
  if (growth.held > 0 && span.count() > 0)
    text +=
        fmt::format(", by {} a second", size_text(static_cast<double>(growth.held) / span.count()));
  // A process's first touches of memory that it already had are no news.
  const auto is_news = [](int64_t grown, int64_t now) { return grown > now / 20; };
  if (!is_news(growth.held, last.held)) {
    return text + (is_news(growth.mapped, last.mapped)
                       ? fmt::format(". Its mappings grew by <b>{}</b>.", bytes_text(growth.mapped))
                       : ".");
  }
  if (series[0].growth().held < growth.held / 2) {
    const auto grew = [](const Growth::Series& each) { return each.growth().held > 0; };
    return text +
           fmt::format(". <b>{} mappings came or grew.</b>", std::ranges::count_if(series, grew));
  }
  const auto rose = [](const auto& change) { return change.first > 0 && change.second.held > 0; };
  return text + fmt::format(". <b>{} grew by {}</b>, in {} of {} steps.", series_text(series[0]),
                            bytes_text(series[0].growth().held),
                            std::ranges::count_if(series[0].changes, rose), levels.size() - 1);
}

// Moves to the front those that are worth a colour, and returns how many they are.
size_t choose_bands(std::vector<Growth::Series>& series) {
  int64_t total = 0;
  for (const Growth::Series& each : series) total += each.last().held;
  const auto small = std::stable_partition(series.begin(), series.end(), [&](const auto& each) {
    return each.last().held > total / 50;
  });
  return std::min<size_t>(small - series.begin(), kColouredBands);
}

std::string growth_section(std::span<const ChainLevel> levels, std::vector<Growth::Series> series) {
  const size_t bands = choose_bands(series);
  std::string html =
      "<h2>Memory in use <small>pages that are neither zeros nor a file's</small></h2>\n<p>";
  for (size_t band = 0; band < bands; ++band)
    html += fmt::format(R"(<span class="key"><i class="band{}"></i>{}</span> )", band,
                        series_text(series[band]));
  return html + "<span class=\"key\"><i class=\"rest\"></i>the rest</span></p>\n" +
         draw_growth(levels, series, bands);
}

std::string table_of_mappings(size_t levels, AllSeries series) {
  constexpr size_t kMostRows = 1000;
  std::string html =
      "<h2>Mappings <small>by growth; the area is memory in use, and the line is the "
      "size</small></h2>\n"
      "<table id=\"mappings\"><tr><th>Name<th>Address<th>Over time<th>In "
      "use<th>Growth<th>Size<th>Growth\n";
  for (const Growth::Series& each : series.first(std::min(series.size(), kMostRows))) {
    html += fmt::format("<tr><td>{}<td>{}<td>{}<td>{}<td>{}<td>{}<td>{}\n", as_text(each.name),
                        each.range.start, draw_small(each.sizes(levels)),
                        bytes_text(each.last().held), change_text(each.growth().held),
                        bytes_text(each.last().mapped), change_text(each.growth().mapped));
  }
  html += "</table>\n";
  if (series.size() > kMostRows)
    html += fmt::format("<p>{} more grew less.</p>\n", series.size() - kMostRows);
  return html;
}

std::string table_of_levels(std::span<const ChainLevel> levels, std::span<const uint64_t> changed) {
  std::string html =
      "<details><summary>Each level</summary>\n"
      "<table id=\"levels\"><tr><th>Level<th>Time, UTC<th>Frozen<th>Changed<th>On disk\n";
  for (size_t i = 0; i < levels.size(); ++i) {
    const ChainLevel& level = levels[i];
    html += fmt::format(
        "<tr><td>{}<td>{}<td>{}<td>{}<td>{}\n", as_text(level.source), date_text(level.time),
        level.frozen ? time_text(std::chrono::duration<double>(*level.frozen).count()) : "",
        size_text(static_cast<double>(changed[i])),
        size_text(static_cast<double>(level.disk_bytes)));
  }
  return html + "</table></details>\n";
}

}  // namespace

void Timeline::add(const ChainLevel& level, const Activity& activity) {
  levels_.push_back(level);
  changed_bytes_.push_back(activity.changed.bytes());
  growth_.add(activity);
  heat_.add(activity);
}

std::string Timeline::page(const Process& process, uint64_t page_size) && {
  const std::vector<Growth::Series> series = std::move(growth_).finish();
  std::string html(kPageHead);
  html += fmt::format(
      "<title>{0}: memory over time</title>\n"
      "<h1><bdi>{0}</bdi> <small>process {1}; {2} level{3} from {4} UTC</small></h1>\n"
      "<p id=\"verdict\">{5}</p>\n",
      as_text(process.name), process.pid, levels_.size(), levels_.size() == 1 ? "" : "s",
      date_text(levels_[0].time), verdict(levels_, series));
  html += growth_section(levels_, series);
  html +=
      "<h2>Changed pages <small>by address, without those that never changed; darker is more of "
      "them</small></h2>\n";
  html += draw_heat_map(levels_, heat_, page_size);
  html += "<h2>Frozen</h2>\n" + draw_freezes(levels_);
  html += "<h2>On disk</h2>\n" + draw_disk_bytes(levels_);
  return html + table_of_mappings(levels_.size(), series) +
         table_of_levels(levels_, changed_bytes_) + "</html>\n";
}

}  // namespace memimg
