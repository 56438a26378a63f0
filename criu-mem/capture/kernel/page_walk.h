// Cutting up a walk of a target's page tables. The kernel holds the target's mmap lock for each
// piece. No cut falls inside a transparent huge page.
#pragma once

#include <functional>

#include "images/util/range_set.h"

namespace memimg {

// The addresses that one page table maps, which is also the size of a transparent huge page.
uint64_t page_table_bytes();

// Parts of about equal size, for the cores to share while the target is frozen.
std::vector<RangeSet> split_for_walking(const RangeSet& ranges);

// For a target that runs: visits `ranges` in order, in pieces that each take a fraction of a
// millisecond on this machine, and pauses so that the target can take its lock.
void walk_gently(const RangeSet& ranges, const std::function<void(Range)>& visit);

// The same, for making pages writable under shadow paging. Most of that work is then left to the
// target, which does it in one go when it next runs; so this gives it time for each page table.
void walk_at_targets_pace(const RangeSet& ranges, const std::function<void(Range)>& visit);

}  // namespace memimg
