#pragma once

#include <memimg/mount.h>

#include "criu-mem/files/sysroot.h"
#include "criu-mem/mount/tree.h"

namespace memimg {

// What a mount shows of a snapshot. Each part is laid out when it is first asked for.
class SnapshotTree final : public Tree, public std::enable_shared_from_this<SnapshotTree> {
 public:
  static constexpr const char* kCore = "core";

  // `options` must outlive it.
  SnapshotTree(Snapshot snapshot, const MountOptions& options);

  std::optional<Item> find(const std::string& path) override;
  Listing list(const std::string& path) override;

  // The path of the chosen process's program, if the sysroot has it.
  std::optional<std::string> program();

 private:
  Item file(const FileLayout& layout);
  Item in_sysroot(const SysrootLayout::Entry& entry);
  const FileLayout& core(const ProcessRecord& process);
  const SysrootLayout& sysroot();
  const DirectoryLayout& images();

  uint64_t version_;
  int64_t opened_ns_ = now_ns();
  Snapshot snapshot_;
  const SnapshotData& data_;
  const MountOptions& options_;
  const ProcessRecord& chosen_;
  std::map<std::string, const ProcessRecord*> core_names_;

  std::mutex mutex_;  // Guards what follows.
  std::map<const ProcessRecord*, FileLayout> cores_;
  std::map<const FileRecord*, FileLayout> files_;
  std::optional<SysrootLayout> sysroot_;
  // For each process, the paths at which the sysroot has another's file.
  std::map<const ProcessRecord*, std::vector<std::string>> contested_;
  std::optional<DirectoryLayout> images_;
};

}  // namespace memimg
