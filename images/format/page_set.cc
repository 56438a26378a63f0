#include "images/format/page_set.h"

namespace memimg {

RangeSet PageSetRules::pages_to_list(const RunMap& runs, uint64_t page_size) const {
  return (runs.ranges(ExtentKind::kStored) | (runs.ranges(ExtentKind::kZero) - zero_by_default))
      .rounded_out(page_size);
}

void add_missing(const RunMap& runs, Pagemap& map) {
  for (const Run& run : runs) {
    if (run.reason == MissingReason::kLazy) {
      map.entries.push_back({run.range, Placement::kLazy});
    } else if (run.kind == ExtentKind::kMissing) {
      map.omitted.add(run);
    }
  }
}

}  // namespace memimg
