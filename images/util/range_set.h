#pragma once

#include <algorithm>
#include <span>
#include <vector>

#include <memimg/address.h>

namespace memimg {

// Of sorted, disjoint items that have a `range`: those that overlap `range`.
template <typename Items>
auto overlapping(const Items& items, Range range) {
  const auto first = std::partition_point(
      items.begin(), items.end(), [&](const auto& item) { return item.range.end <= range.start; });
  const auto last = std::partition_point(first, items.end(), [&](const auto& item) {
    return !range.empty() && item.range.start < range.end;
  });
  return std::span(first, last);
}

// A set of addresses, held as sorted ranges that neither overlap nor touch.
class RangeSet {
 public:
  RangeSet() = default;
  explicit RangeSet(Range range) { add(range); }
  // The ranges may come in any order, and overlap.
  explicit RangeSet(std::vector<Range> ranges);

  // Constant time when ranges come in ascending order.
  void add(Range range);

  bool empty() const { return ranges_.empty(); }
  uint64_t bytes() const;
  bool contains(Address address) const;
  // The smallest superset made of whole units.
  RangeSet rounded_out(uint64_t unit) const;
  RangeSet within(Range range) const;

  auto begin() const { return ranges_.begin(); }
  auto end() const { return ranges_.end(); }

  friend RangeSet operator|(const RangeSet& left, const RangeSet& right);
  friend RangeSet operator&(const RangeSet& left, const RangeSet& right);
  friend RangeSet operator-(const RangeSet& left, const RangeSet& right);
  bool operator==(const RangeSet&) const = default;

 private:
  std::vector<Range>::const_iterator first_ending_after(Address address) const;

  std::vector<Range> ranges_;
};

}  // namespace memimg
