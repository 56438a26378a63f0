#pragma once

#include <map>
#include <vector>

#include "images/util/range_set.h"

namespace memimg {

// The pages that a restored process has yet to be given. A page is owed until it is in place.
// Whoever is going to give a page claims it first, so that none is given twice. Not thread-safe.
class Ledger {
 public:
  explicit Ledger(const RangeSet& owed);

  // Whether any page of `range` is owed, claimed or not.
  bool owes(Range range) const { return is_claimed(range) || !unclaimed(range, 1).empty(); }
  bool is_claimed(Range range) const { return !claimed_.find(range, 1).empty(); }
  // The first `most_bytes` of the owed pages in `range` that nobody has claimed.
  std::vector<Range> unclaimed(Range range, uint64_t most_bytes) const {
    return unclaimed_.find(range, most_bytes);
  }

  // Claims and returns what unclaimed() does.
  std::vector<Range> claim(Range range, uint64_t most_bytes);
  void note_given(Range claimed) { claimed_.remove(claimed); }
  void give_up(Range claimed);

 private:
  // A set of addresses that, unlike a RangeSet, is cheap to change in the middle.
  class Pages {
   public:
    std::vector<Range> find(Range range, uint64_t most_bytes) const;
    void remove(Range range);
    // `range` must overlap nothing in the set.
    void add(Range range);

   private:
    std::map<Address, Range> by_end_;
  };

  Pages unclaimed_;
  Pages claimed_;
};

}  // namespace memimg
