#pragma once

#include "criu-mem/operations/snapshot_tree.h"
#include "images/store/store.h"

namespace memimg {

// What a mount shows of a folder of checkpoints: those that it has now. An open one holds off
// `prune` and takes memory, so each is closed soon after its last use.
class StoreTree final : public Tree {
 public:
  // `options` must outlive it.
  StoreTree(std::shared_ptr<Store> store, const std::string& folder, const MountOptions& options,
            OpenOptions open);

  std::optional<Item> find(const std::string& path) override;
  Listing list(const std::string& path) override;
  void tidy() override;

 private:
  using Clock = std::chrono::steady_clock;

  struct OpenLevel {
    Store::Status status;  // It differs for another checkpoint of the same name.
    std::weak_ptr<SnapshotTree> tree;
  };

  std::optional<Item> find_level(const std::string& name) const;
  // Null if it is gone.
  std::shared_ptr<SnapshotTree> open_level(const std::string& name);

  std::shared_ptr<Store> store_;
  std::string folder_;
  const MountOptions& options_;
  OpenOptions open_;

  std::mutex mutex_;                         // Guards what follows.
  std::map<std::string, OpenLevel> levels_;  // An open file keeps its tree.
  std::shared_ptr<SnapshotTree> last_used_;
  Clock::time_point used_at_;
};

}  // namespace memimg
