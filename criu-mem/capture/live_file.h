#pragma once

#include <memory>

#include "criu-mem/capture/procfs.h"
#include "criu-mem/model/leases.h"
#include "criu-mem/model/snapshot_data.h"

namespace memimg {

// A file or shared object that a running process maps, as seen through that process.
struct LiveFile {
  MappedFile description;
  std::string path;  // One that we can open, or empty.
  // If set, we keep away from the file: a phrase that says why. The process's own view of it is all
  // that is captured.
  std::string obstacle;
  struct stat status {};
  std::string first_page;  // Of an ELF file, or one that is executable; else empty.
  bool is_elf = false;
  bool is_dax = false;
  bool in_memory = false;  // On tmpfs or hugetlbfs: memory with a name.
  // Null for a file that cannot have a write lease.
  std::shared_ptr<Leases> leases;
  // While we have it open nobody can take a write lease, so it can be used without asking again.
  std::shared_ptr<const File> held;

  // Not open if it is leased, out of reach, or no longer the same file.
  File open() const;
};

// What examine() needs to know. It is all values, for use on any thread.
struct FileQuery {
  int tid;
  Area area;
  std::shared_ptr<Leases> leases;  // Null if a loader mapped the file.
  std::shared_ptr<const File> held;
};

LiveFile examine(const FileQuery& query);

}  // namespace memimg
