#pragma once

#include <set>

#include "criu-mem/model/snapshot_data.h"
#include "images/format/page_set.h"
#include "proto/manifest.pb.h"

namespace memimg {

// What a checkpoint of one snapshot holds, worked out before any page is read. The writer and the
// layout of a flat directory both follow it.
class CheckpointPlan {
 public:
  // `data` must last. Throws kMissingMemory if dedup has taken some of its pages.
  explicit CheckpointPlan(const SnapshotData& data);

  // The page sets of processes and shared objects, which may read from a frozen target.
  const std::vector<PageSet>& memory() const { return memory_; }
  std::vector<PageSet> take_memory() && { return std::move(memory_); }
  // Adds page sets for the files that have no other home, and with `programs` for programs and
  // libraries too. Returns those. `warnings` gets the files that were wanted and not found.
  std::vector<PageSet> add_files(bool programs, std::vector<std::string>& warnings);

  // The metadata images: the snapshot's originals, or else new ones. It may lack an inventory.
  DirectoryLayout images() const;
  // Adds what CRIU's images have no place for.
  void describe(pb::Manifest& manifest) const;

 private:
  struct StoredFile {
    std::string page_set;
    bool whole;
  };

  void add_memory(PageSet set);

  const SnapshotData& data_;
  std::vector<PageSet> memory_;
  std::set<std::string> names_;                // Of all its page sets.
  std::map<size_t, StoredFile> stored_files_;  // By index in the snapshot.
};

// The page set of an attachment, whose name is the same in every level.
PageSet page_set_for(const AttachmentRecord& attachment);

}  // namespace memimg
