#pragma once

#include <mutex>
#include <optional>

#include "images/format/hash_file.h"
#include "images/format/level.h"
#include "images/format/pagemap.h"
#include "images/runs/run_map.h"

namespace memimg {

// A pages-N.img, addressed as if it were not compressed. If the checkpoint is ours, every page that
// is read is checked against its hash.
class PageFile final : public Backing {
 public:
  PageFile(const Level& level, const std::string& page_set, const Pagemap& pagemap,
           uint64_t page_size);

  void read(std::span<const Transfer> transfers) const override;
  bool is_far() const override { return file_ && file_->is_far(); }
  void expect(const RangeSet& offsets) const override;
  // For CRIU's files, which have none, this reads the pages and computes them.
  void recall_hashes(const PageHasher& hasher, uint64_t offset, std::span<Hash> out) const override;
  Hash identity() const override { return identity_; }

  // Throws unless the files have the sizes that the pagemap implies.
  void check_size() const;
  // Throws unless all of it is sound, even the hashes of released pages.
  void check_hash_file() const;
  // Adds the run for pages at `offset`, less those that dedup has taken.
  void add_run(Range range, uint64_t offset, RunMap& runs) const;

  // As Blob::pin, for the pages and their hashes.
  bool pin() const { return file_ && file_->pin() && hash_file_ && hash_file_->pin(); }

  const std::string& path() const { return path_; }

  uint32_t pages_id() const { return pages_id_; }
  const RangeSet& released() const { return released_; }
  // Of the offsets outside `needed`, those whose space can be given back: whole blocks only.
  RangeSet releasable(const RangeSet& needed) const;
  // Where releasable offsets are in the file.
  RangeSet file_ranges(const RangeSet& offsets) const;
  // Whether the store keeps no data for some of these offsets.
  bool has_holes(const RangeSet& offsets) const;

 private:
  std::vector<Block>::const_iterator block_at(uint64_t offset) const;
  const Blob& blob() const;
  void read_pages(std::span<const Transfer> transfers) const;
  void read_blocks(Transfer transfer) const;
  void expand(const Block& block, MutableBytes out) const;
  void check_hashes(const Transfer& transfer) const;

  uint64_t serial_;  // Unlike an address, never reused.
  std::string path_;
  uint32_t pages_id_;
  uint64_t page_size_;
  uint64_t size_;
  uint64_t expected_file_size_;
  std::vector<Block> blocks_;
  RangeSet released_;
  Hash identity_{};
  std::shared_ptr<const Blob> file_;  // Null if it is gone, as is hash_file_.

  bool checked_;  // Whether the hashes come from a hash file.
  std::shared_ptr<const Blob> hash_file_;
  std::string hash_path_;

  mutable std::once_flag hashes_chosen_;
  mutable std::optional<PageHasher> hasher_;
  mutable std::optional<HashGroups> hashes_;
};

}  // namespace memimg
