#include "images/util/range_set.h"

#include "images/util/bytes.h"

namespace memimg {

RangeSet::RangeSet(std::vector<Range> ranges) {
  std::ranges::sort(ranges, {}, &Range::start);
  for (const Range& range : ranges) add(range);
}

void RangeSet::add(Range range) {
  if (range.empty()) return;
  if (ranges_.empty() || ranges_.back().end < range.start) {
    ranges_.push_back(range);
  } else if (ranges_.back().start <= range.start) {
    ranges_.back().end = std::max(ranges_.back().end, range.end);
  } else {
    RangeSet single;
    single.ranges_.push_back(range);
    *this = *this | single;
  }
}

uint64_t RangeSet::bytes() const {
  uint64_t total = 0;
  for (const Range& range : ranges_) total += range.size();
  return total;
}

std::vector<Range>::const_iterator RangeSet::first_ending_after(Address address) const {
  return std::ranges::upper_bound(ranges_, address, {}, &Range::end);
}

bool RangeSet::contains(Address address) const {
  const auto found = first_ending_after(address);
  return found != end() && found->contains(address);
}

RangeSet RangeSet::rounded_out(uint64_t unit) const {
  RangeSet result;
  for (const Range& range : ranges_) {
    result.add({Address(round_down(range.start.value(), unit)),
                Address(round_up(range.end.value(), unit))});
  }
  return result;
}

RangeSet RangeSet::within(Range range) const {
  RangeSet result;
  for (auto at = first_ending_after(range.start); at != end() && at->start < range.end; ++at) {
    result.add(at->intersect(range));
  }
  return result;
}

RangeSet operator|(const RangeSet& left, const RangeSet& right) {
  RangeSet result;
  auto other = right.begin();
  for (const Range& range : left) {
    while (other != right.end() && other->start < range.start) result.add(*other++);
    result.add(range);
  }
  while (other != right.end()) result.add(*other++);
  return result;
}

RangeSet operator&(const RangeSet& left, const RangeSet& right) { return left - (left - right); }

RangeSet operator-(const RangeSet& left, const RangeSet& right) {
  RangeSet result;
  if (left.empty()) return result;
  auto hole = right.first_ending_after(left.begin()->start);
  for (Range rest : left) {
    for (; hole != right.end() && hole->start < rest.end; ++hole) {
      result.add({rest.start, hole->start});
      rest.start = std::max(rest.start, hole->end);
      if (hole->end > rest.end) break;  // It may cover the next range too.
    }
    result.add(rest);
  }
  return result;
}

}  // namespace memimg
