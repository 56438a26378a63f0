#pragma once

#include <deque>
#include <functional>

#include <memimg/compression.h>

#include "images/format/chain.h"
#include "images/format/level_writer.h"
#include "images/format/page_index.h"
#include "images/runs/spool.h"

namespace memimg {

struct PageSetSource {
  std::string name;
  RunMap runs;
  // Where a page with no entry reads as zeros, so that zero pages can be left out.
  RangeSet zero_by_default;
  // Where CRIU restores only from raw pages of the newest level.
  RangeSet always_plain;
};

struct PageCounts {
  uint64_t stored = 0;
  uint64_t in_parent = 0;
  uint64_t zero = 0;
  uint64_t shared = 0;
};

// Writes the page sets of one checkpoint. copy() does all the reading and no more than it must,
// because a target may be frozen meanwhile; finish() does the rest.
class PageWriter {
 public:
  struct Options {
    Compression compression = Compression::kNone;
    bool share_pages = false;
    // How many levels up a shared page may be.
    size_t share_depth = SIZE_MAX;
  };

  // The parent is level `parent_level` of `chain`, which may be null.
  PageWriter(LevelWriter& staging, PageHasher hasher, Options options, Chain* chain,
             size_t parent_level = 0);

  // Loads the parent's hashes, which copy() would otherwise fetch as it goes.
  void preload_parent();
  // A spool in the draft, which knows the parent's pages. It must come back through copy().
  std::shared_ptr<Spool> make_spool(const std::string& page_set);
  // It takes `spools` over, and the runs that point into them cannot be read afterwards.
  void copy(const std::vector<PageSetSource>& sets, const Progress& progress, Spools spools = {});
  // Writes pagemaps and hashes, and fills in the manifest, whose id must be set.
  void finish(pb::Manifest& manifest);

  const PageCounts& counts() const { return counts_; }

 private:
  class SetCopier;
  struct WrittenSet {
    std::string name;
    Pagemap pagemap;
    Buffer hashes;
  };

  void index_ancestors();

  LevelWriter& staging_;
  PageHasher hasher_;
  Options options_;
  Chain* chain_;
  size_t parent_level_;
  PageIndex index_;
  std::deque<WrittenSet> sets_;
  PageCounts counts_;
};

}  // namespace memimg
