#pragma once

#include <memimg/checkpoint.h>

#include "criu-mem/checkpoint/checkpoint_plan.h"
#include "images/format/page_writer.h"

namespace memimg {

// The sink that stores one snapshot as one checkpoint. Destroying it unfinished leaves nothing
// behind.
class CheckpointWriter {
 public:
  // `parent` may be null. Everything that can be refused is refused here, before a target is
  // frozen.
  CheckpointWriter(Store& store, const std::string& place, const StoreOptions& options,
                   std::shared_ptr<Chain> parent, uint64_t page_size,
                   Store::Mode mode = Store::Mode::kCreate);

  uint64_t free_bytes() const { return level_writer_.draft().free_bytes(); }
  std::shared_ptr<Spool> make_spool(const std::string& page_set) {
    return pages_.make_spool(page_set);
  }
  bool stores_files() const { return manifest_.with_files(); }
  void preload_parent() { pages_.preload_parent(); }

  // Reads the snapshot's memory, after which its target may be resumed. It takes over the spools
  // that it made, so a snapshot that points into those cannot be read again.
  void copy_memory(std::shared_ptr<const SnapshotData> data, Spools spools = {});
  const SnapshotData& snapshot() const { return *data_; }
  // Writes the rest, and publishes it.
  StoreResult finish(std::optional<std::chrono::nanoseconds> frozen);

  // In place of copy_memory(), for memory that arrives before its description: feed it to these.
  PageWriter& pages() { return pages_; }
  // Null if there is none.
  Chain* parent() const { return parent_.get(); }
  // Then give that description, for finish(). Its processes' and objects' pages are not read.
  void describe_fed_memory(std::shared_ptr<const SnapshotData> data);
  // Or publish the pages alone, to which CRIU's images can be added. A pre-dump needs none.
  StoreResult finish_without_images(bool is_pre_dump);

 private:
  const Level* parent_level() const { return parent_ ? &parent_->level(0) : nullptr; }
  StoreResult publish(StoreResult result);
  void copy_attachments();

  StoreOptions options_;
  std::vector<std::pair<std::string, File>> attached_;
  std::shared_ptr<Chain> parent_;
  LevelWriter level_writer_;
  PageWriter pages_;
  pb::Manifest manifest_;
  std::shared_ptr<const SnapshotData> data_;
  std::unique_ptr<CheckpointPlan> plan_;
};

// The parent that `options` names, or null.
std::shared_ptr<Chain> open_parent(const std::shared_ptr<Store>& store,
                                   const StoreOptions& options);

}  // namespace memimg
