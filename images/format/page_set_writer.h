#pragma once

#include "images/format/page_index.h"
#include "images/format/page_set.h"
#include "images/runs/spool.h"
#include "images/store/store.h"

namespace memimg {

struct PageOptions {
  Compression compression = Compression::kNone;
  bool share_pages = false;
  // How many levels up a shared page may be.
  size_t share_depth = SIZE_MAX;
};

struct PageCounts {
  uint64_t stored = 0;
  uint64_t in_parent = 0;
  uint64_t zero = 0;
  uint64_t shared = 0;
};

// The writer of one page set's pages file, which is fed pages in ascending order. A PageWriter
// makes it, and takes it back for its pagemap.
//
// Workers read, hash and compress batches side by side, take turns only to learn where a batch goes
// in the file, and then write side by side.
class PageSetWriter {
 public:
  // What the sets of one level have in common.
  struct Common {
    Draft& draft;
    PageHasher hasher;
    PageOptions options;
    PageIndex index = {};
    PageCounts counts = {};
  };
  struct Written {
    std::string name;
    Pagemap pagemap;
    Buffer hashes;  // One for each stored page.
  };

  // `parent` is what the set holds in the parent level. It must last, as must `common`.
  PageSetWriter(Common& common, PageSetRules rules, uint32_t pages_id, const RunMap& parent);

  // They may change between calls, for pages that are yet to come.
  PageSetRules& rules() { return rules_; }

  // Each call must begin at or above the page where the last ended. After a failure, abandon the
  // level.
  void add(const RunMap& runs, Meter& meter);
  void add(Address start, Bytes pages);
  // In place of those: adds all of a set that is in the draft's blob `spool_name`, and gives up
  // that name. The spool becomes the pages file if it can, so it must not be read again.
  void add_spooled(const RunMap& runs, const Spool& spool, const std::string& spool_name,
                   Meter& meter);

  Written finish() &&;

 private:
  // A batch's share of the pagemap and of the pages file, with offsets counted from 0.
  struct Part {
    Pagemap map;
    std::vector<Hash> hashes;
    uint64_t zero_pages = 0;
  };
  struct Turns {
    Turnstile indexing;
    Turnstile placing;
  };

  RangeSet note_unread(const RunMap& runs, Meter& meter);
  void copy(const RunMap& runs, const RangeSet& to_read, Meter& meter);
  void copy_batch(const RunMap& runs, const Batch& batch, Turns& turns);
  std::vector<Hash> hashes_of(const RunMap& runs, const Batch& batch) const;
  Part sort_pages(const Batch& batch, std::span<const Hash> hashes,
                  std::span<const Hash> inherited);
  void compress(const std::vector<Bytes>& pieces, MutableBytes out, Pagemap& map) const;
  void append(const Part& part);

  Common& common_;
  PageSetRules rules_;
  const RunMap& parent_;
  uint64_t page_;
  uint32_t origin_;
  Written out_;
  Pagemap unread_;  // The entries of pages that were not read.
  Address end_;     // Of what it has been fed.
  std::shared_ptr<WritableBlob> file_;
  bool is_spool_ = false;  // Whether that file was the spool.
};

}  // namespace memimg
