#pragma once

#include <memimg/checkpoint.h>

#include "criu-mem/model/snapshot_data.h"
#include "images/format/page_writer.h"

namespace memimg {

// Stores one snapshot as one checkpoint. Destroying it unfinished leaves nothing behind.
class CheckpointWriter {
 public:
  // `parent` may be null. Everything that can be refused is refused here, before a target is
  // frozen.
  CheckpointWriter(Store& store, const std::string& place, const StoreOptions& options,
                   std::shared_ptr<Chain> parent, uint64_t page_size);

  uint64_t free_bytes() const { return level_writer_.draft().free_bytes(); }
  std::shared_ptr<Spool> make_spool(const std::string& page_set) {
    return pages_.make_spool(page_set);
  }
  bool stores_files() const { return manifest_.with_files(); }
  void preload_parent() { pages_.preload_parent(); }

  // Reads the snapshot's memory. After this its target may be resumed.
  void copy_memory(const SnapshotData& data, Spools spools = {});
  StoreResult finish(const SnapshotData& data, std::optional<std::chrono::nanoseconds> frozen);

 private:
  // A file that gets a page set here, under its index in the snapshot.
  struct StoredFile {
    std::string page_set;
    bool whole;
  };

  void copy_files(const SnapshotData& data, std::vector<std::string>& warnings);
  void copy_attachments(const SnapshotData& data);

  StoreOptions options_;
  std::vector<std::pair<std::string, File>> attached_;
  std::shared_ptr<Chain> parent_;
  LevelWriter level_writer_;
  PageHasher hasher_;
  PageWriter pages_;
  pb::Manifest manifest_;
  std::map<size_t, StoredFile> stored_files_;
};

// The parent that `options` names, or null.
std::shared_ptr<Chain> open_parent(const std::shared_ptr<Store>& store,
                                   const StoreOptions& options);

// Throws if dedup has taken some of these pages.
void refuse_lost_pages(const RunMap& runs);

}  // namespace memimg
