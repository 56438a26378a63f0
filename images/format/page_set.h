#pragma once

#include "images/format/pagemap.h"

namespace memimg {

// What a writer must know of a page set besides its pages.
struct PageSetRules {
  std::string name;
  // Where a page with no entry reads as zeros, so that zero pages can be left out.
  RangeSet zero_by_default = {};
  // Where CRIU restores only from raw pages of the newest level.
  RangeSet always_plain = {};
  // Where a lazy restore may leave the pages for later.
  RangeSet lazy = {};

  // The whole pages of `runs` that need an entry, as far as can be told without reading them.
  RangeSet pages_to_list(const RunMap& runs, uint64_t page_size) const;
};

// A page set that is to be written.
struct PageSet : PageSetRules {
  RunMap runs;
};

// Adds the set's pagemap and pages file, plain and with no parent. Pages are not read, so those
// that only turn out to be zeros are in it.
void lay_out_plain(const PageSet& set, uint32_t pages_id, uint64_t page_size,
                   DirectoryLayout& directory);

// Adds to `map` what says that memory is missing. Entries go at the end, whatever their address.
void add_missing(const RunMap& runs, Pagemap& map);

}  // namespace memimg
