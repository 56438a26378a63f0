#pragma once

#include <memimg/snapshot.h>

#include "images/util/range_set.h"

namespace memimg {

// Where a process had memory at one level of a chain, and what was new there. It has no contents.
struct Activity {
  std::span<const Mapping> mappings;  // None if the level lacks the process.
  RangeSet held;                      // The pages that are neither zeros nor left to a file.
  RangeSet changed;                   // Those that are not as they were at the level before.
};

}  // namespace memimg
