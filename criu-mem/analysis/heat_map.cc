#include "criu-mem/analysis/heat_map.h"

#include "images/util/bytes.h"

namespace memimg {
namespace {

// By halves, so that no range is copied more than a logarithm of times.
RangeSet union_of(std::span<const RangeSet> sets) {
  if (sets.size() <= 1) return sets.empty() ? RangeSet() : sets[0];
  return union_of(sets.first(sets.size() / 2)) | union_of(sets.subspan(sets.size() / 2));
}

// A stretch of the address axis.
struct Slice {
  Range range;
  size_t row;
};

std::vector<Slice> slice_into_rows(const RangeSet& axis, uint64_t row_bytes) {
  std::vector<Slice> slices;
  uint64_t position = 0;
  for (Range rest : axis) {
    while (!rest.empty()) {
      const uint64_t size = std::min(rest.size(), row_bytes - position % row_bytes);
      slices.push_back({Range::of(rest.start, size), static_cast<size_t>(position / row_bytes)});
      rest.start += size;
      position += size;
    }
  }
  return slices;
}

}  // namespace

void HeatMap::add(const Activity& activity) {
  changed_.push_back(activity.changed);
  for (const Mapping& mapping : activity.mappings) {
    if (activity.changed.within(mapping.range).empty()) continue;
    names_.push_back(
        {mapping.range, mapping.name.empty() ? std::string(name(mapping.kind)) : mapping.name});
  }
}

std::string HeatMap::name_at(Address address) const {
  const auto last = std::find_if(names_.rbegin(), names_.rend(),
                                 [&](const Named& named) { return named.range.contains(address); });
  return last == names_.rend() ? "" : last->name;
}

std::vector<HeatMap::Row> HeatMap::rows(size_t most_rows, size_t columns,
                                        uint64_t page_size) const {
  const RangeSet axis = union_of(std::span(changed_).subspan(changed_.size() > 1 ? 1 : 0));
  if (axis.empty()) return {};
  const uint64_t row_bytes = round_up((axis.bytes() - 1) / most_rows + 1, page_size);
  const std::vector<Slice> slices = slice_into_rows(axis, row_bytes);
  std::vector<Row> rows;
  for (const Slice& slice : slices) {
    if (slice.row == rows.size())
      rows.push_back({slice.range.start, name_at(slice.range.start), std::vector<float>(columns)});
  }
  for (size_t column = 0; column < columns; ++column) {
    const size_t first = column * changed_.size() / columns;
    const size_t end = (column + 1) * changed_.size() / columns;
    const auto whole = static_cast<float>(row_bytes * (end - first));
    for (size_t level = first; level < end; ++level) {
      for (const Range& range : changed_[level]) {
        for (const Slice& slice : overlapping(slices, range))
          rows[slice.row].changed[column] +=
              static_cast<float>(slice.range.intersect(range).size()) / whole;
      }
    }
  }
  return rows;
}

}  // namespace memimg
