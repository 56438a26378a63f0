#pragma once

#include <map>
#include <memory>
#include <set>

#include "criu-mem/capture/procfs.h"
#include "criu-mem/model/snapshot_data.h"

namespace memimg {

// A file or shared object that a running process maps, as seen through that process.
struct LiveFile {
  MappedFile description;
  std::string path;  // One that we can open, or empty.
  struct stat status {};
  std::string first_page;  // Of an ELF file, or one that is executable; else empty.
  bool is_elf = false;
  bool is_dax = false;
  bool in_memory = false;  // On tmpfs or hugetlbfs: memory with a name.
};

// Remembers what it has seen, so that a file examined before a freeze costs one stat during it.
class FileCatalog {
 public:
  // Starts a new round of lookups, in which each file is checked once for changes.
  // Those that the last round did not meet are forgotten.
  void refresh() {
    std::erase_if(files_, [&](const auto& entry) { return !checked_.contains(entry.first); });
    checked_.clear();
    mount_namespaces_.clear();
  }

  // The same object for the same file, in any process.
  const LiveFile& find(int tid, const Area& area);

 private:
  // A device and an inode are not enough: SysV segments share a device with other shared memory,
  // and are numbered for each IPC namespace; snapshots of a subvolume repeat its numbers.
  using Key = std::tuple<dev_t, ino_t, std::string, std::string>;

  std::string scope_of(int tid, const Area& area);

  std::map<Key, LiveFile> files_;
  std::set<Key> checked_;
  std::map<int, std::string> mount_namespaces_;
};

}  // namespace memimg
