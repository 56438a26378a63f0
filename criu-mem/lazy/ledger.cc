#include "criu-mem/lazy/ledger.h"

namespace memimg {

std::vector<Range> Ledger::Pages::find(Range range, uint64_t most_bytes) const {
  std::vector<Range> found;
  for (auto at = by_end_.upper_bound(range.start); at != by_end_.end() && most_bytes > 0; ++at) {
    const Range part = at->second.intersect(range);
    if (part.empty()) break;
    found.push_back(Range::of(part.start, std::min(part.size(), most_bytes)));
    most_bytes -= found.back().size();
  }
  return found;
}

void Ledger::Pages::remove(Range range) {
  for (const Range& part : find(range, UINT64_MAX)) {
    const Range whole = by_end_.extract(by_end_.upper_bound(part.start)).mapped();
    add({whole.start, part.start});
    add({part.end, whole.end});
  }
}

void Ledger::Pages::add(Range range) {
  if (!range.empty()) by_end_[range.end] = range;
}

Ledger::Ledger(const RangeSet& owed) {
  for (const Range& range : owed) unclaimed_.add(range);
}

std::vector<Range> Ledger::claim(Range range, uint64_t most_bytes) {
  std::vector<Range> claimed = unclaimed(range, most_bytes);
  for (const Range& part : claimed) {
    unclaimed_.remove(part);
    claimed_.add(part);
  }
  return claimed;
}

void Ledger::give_up(Range claimed) {
  for (const Range& part : claimed_.find(claimed, UINT64_MAX)) unclaimed_.add(part);
  claimed_.remove(claimed);
}

}  // namespace memimg
