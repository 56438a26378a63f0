#include "criu-mem/analysis/growth.h"

#include "images/util/bytes.h"

namespace memimg {

std::vector<Growth::Size> Growth::Series::sizes(size_t levels) const {
  std::vector<Size> sizes(levels);
  for (const auto& [level, change] : changes) sizes[level] = change;
  for (size_t level = 1; level < levels; ++level) sizes[level] = sizes[level - 1] + sizes[level];
  return sizes;
}

Growth::Size Growth::Series::growth() const {
  return changes.contains(0) ? last() - changes.at(0) : last();
}

Growth::Size Growth::Series::last() const {
  Size sum;
  for (const auto& [level, change] : changes) sum = sum + change;
  return sum;
}

size_t Growth::start_series(const Mapping& mapping) {
  series_.push_back({mapping.name.empty() ? std::string(name(mapping.kind)) : mapping.name, {}});
  joined_to_.push_back(joined_to_.size());
  return series_.size() - 1;
}

size_t Growth::root_of(size_t series) {
  while (joined_to_[series] != series) series = joined_to_[series] = joined_to_[joined_to_[series]];
  return series;
}

// Returns the series of each mapping.
std::vector<size_t> Growth::follow(std::span<const Mapping> mappings) {
  std::vector<size_t> series;
  std::vector<Followed> nameless;
  Followed largest_new{};
  for (const Mapping& mapping : mappings) {
    if (!mapping.name.empty()) {
      if (!named_.contains(mapping.name)) named_[mapping.name] = start_series(mapping);
      series.push_back(named_[mapping.name]);
      continue;
    }
    const auto earlier = overlapping(nameless_, mapping.range);
    series.push_back(earlier.empty() ? start_series(mapping) : earlier[0].series);
    for (const Followed& merged : earlier) join(series.back(), merged.series);
    nameless.push_back({mapping.range, series.back()});
    if (earlier.empty() && mapping.range.size() > largest_new.range.size())
      largest_new = nameless.back();
  }
  Followed largest_gone{};
  for (const Followed& old : nameless_) {
    if (old.range.size() > largest_gone.range.size() && overlapping(nameless, old.range).empty())
      largest_gone = old;
  }
  // As when realloc() moves a large block.
  if (largest_gone.range.size() >= kMiB && largest_new.range.size() >= largest_gone.range.size())
    join(largest_gone.series, largest_new.series);
  nameless_ = std::move(nameless);
  return series;
}

void Growth::add(const Activity& activity) {
  const std::vector<size_t> series = follow(activity.mappings);
  std::map<size_t, Size> sizes;
  for (size_t i = 0; i < series.size(); ++i) {
    const Range range = activity.mappings[i].range;
    const size_t root = root_of(series[i]);
    if (!sizes.contains(root) || range.size() > series_[root].range.size())
      series_[root].range = range;
    sizes[root] = sizes[root] + Size{static_cast<int64_t>(range.size()),
                                     static_cast<int64_t>(activity.held.within(range).bytes())};
  }
  std::map<size_t, Size> changes = sizes;
  for (const auto& [old, size] : sizes_) changes[root_of(old)] = changes[root_of(old)] - size;
  for (const auto& [root, change] : changes) {
    if (change != Size()) series_[root].changes[level_] = change;
  }
  sizes_ = std::move(sizes);
  ++level_;
}

std::vector<Growth::Series> Growth::finish() && {
  for (size_t part = 0; part < series_.size(); ++part) {
    if (root_of(part) == part) continue;
    std::map<size_t, Size>& whole = series_[root_of(part)].changes;
    for (const auto& [level, change] : std::exchange(series_[part].changes, {}))
      whole[level] = whole[level] + change;
  }
  std::multimap<std::array<int64_t, 3>, Series, std::greater<>> ranked;
  for (Series& series : series_) {
    if (series.changes.empty()) continue;
    const std::array rank{series.growth().held, series.growth().mapped, series.last().held};
    ranked.emplace(rank, std::move(series));
  }
  std::vector<Series> result;
  for (auto& [rank, series] : ranked) result.push_back(std::move(series));
  return result;
}

}  // namespace memimg
