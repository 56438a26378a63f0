#pragma once

#include <deque>

#include "images/format/level_writer.h"
#include "images/format/page_set_writer.h"

namespace memimg {

// The writer of a level's page sets. It either pulls them from runs, or is fed pages as they
// arrive. Both do all the reading and no more than they must, because a target may be frozen
// meanwhile; finish() does the rest.
class PageWriter {
 public:
  // The parent is level `parent_level` of `chain`, which may be null.
  PageWriter(LevelWriter& level, PageHasher hasher, PageOptions options, Chain* chain,
             size_t parent_level = 0);

  // Loads the parent's hashes, which would otherwise be fetched as they are needed.
  void preload_parent();

  // A spool in the draft, which knows the parent's pages. It must come back through copy().
  std::shared_ptr<Spool> make_spool(const std::string& page_set);
  // It takes `spools` over, and the runs that point into them cannot be read afterwards.
  void copy(const std::vector<PageSet>& sets, const Progress& progress, Spools spools = {});

  // For one set at a time.
  PageSetWriter begin_set(const PageSetRules& rules);
  void end_set(PageSetWriter set) { sets_.push_back(std::move(set).finish()); }

  // Writes pagemaps and hashes, and fills in the manifest, whose id must be set.
  void finish(pb::Manifest& manifest);

  const PageCounts& counts() const { return common_.counts; }

 private:
  void index_ancestors();
  // Good until the next call.
  const RunMap& in_parent(const std::string& page_set);

  LevelWriter& level_;
  PageSetWriter::Common common_;
  Chain* chain_;
  size_t parent_level_;
  RunMap in_older_level_;
  std::deque<PageSetWriter::Written> sets_;
};

}  // namespace memimg
