#pragma once

#include "criu-mem/model/snapshot_data.h"

namespace memimg {

// A snapshot in the making. A source fills in the parts, and others may add to them, as the search
// for mapped files does. No sink takes one.
class SnapshotBuilder : public SnapshotParts {
 public:
  SnapshotBuilder() = default;
  // For a changed copy.
  explicit SnapshotBuilder(const SnapshotData& snapshot) : SnapshotParts(snapshot.parts_) {}

  // Makes a backing that lasts as long as the snapshot.
  template <typename T, typename... Args>
  T& make(Args&&... args) {
    auto owned = std::make_shared<T>(std::forward<Args>(args)...);
    owners.push_back(owned);
    return *owned;
  }

  // Returns its index.
  size_t add_file(FileRecord file);
  // These give one of `files` its runs.
  void use_file(FileRecord& file, std::shared_ptr<const FileOnDisk> on_disk) const;
  void use_file(FileRecord& file, std::shared_ptr<const Blob> supplied);
  static void do_without_unstable_file(FileRecord& file);

  // Lays out each process's memory: its own pages over its files, over what its mappings start as.
  std::shared_ptr<const SnapshotData> build() &&;
};

}  // namespace memimg
