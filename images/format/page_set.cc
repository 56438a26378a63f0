#include "images/format/page_set.h"

#include "images/format/level.h"

namespace memimg {

RangeSet PageSetRules::pages_to_list(const RunMap& runs, uint64_t page_size) const {
  return (runs.ranges(ExtentKind::kStored) | (runs.ranges(ExtentKind::kZero) - zero_by_default))
      .rounded_out(page_size);
}

void lay_out_plain(const PageSet& set, uint32_t pages_id, uint64_t page_size,
                   DirectoryLayout& directory) {
  // The pagemap says which parts of a page are missing, so the file may have anything there.
  const RunMap padded = set.runs.only(set.runs.ranges(ExtentKind::kStored))
                            .over(RunMap(Run::zero(Range::everything())));
  Pagemap map;
  map.pages_id = pages_id;
  map.lazy = set.lazy;
  FileLayout& pages = directory[names::pages(pages_id)];
  for (const Range& range : set.pages_to_list(set.runs, page_size)) {
    map.entries.push_back({range, Placement::kStored, pages.size()});
    pages.runs.add_from(padded, range, Address(pages.size()));
  }
  add_missing(set.runs, map);
  std::ranges::sort(map.entries, {}, [](const PagemapEntry& entry) { return entry.range.start; });
  directory[names::pagemap(set.name)] = FileLayout::of(serialize_pagemap(map, page_size));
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
