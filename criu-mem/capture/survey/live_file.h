#pragma once

#include <memory>

#include "criu-mem/capture/kernel/procfs.h"
#include "criu-mem/model/file_evidence.h"

namespace memimg {

// What may be stored or hashed during a freeze without --all, of files that may change unseen.
inline constexpr uint64_t kSmallFileBytes = 16 * kMiB;

// What may be hashed outside a freeze without --all, before it and again after it.
inline constexpr uint64_t kDigestBytes = 256 * kMiB;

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
  bool on_overlay = false;
  bool is_remote = false;  // Some other program or machine serves it.
  // Whether any later write would change its times. One through a mapping does so only if it finds
  // its page clean, and never in memory.
  bool is_settled = false;
  bool is_overrun = false;     // It is not settled, and has bytes past its end.
  std::optional<Hash> digest;  // Taken at once if it is not settled, and not too large.
  std::shared_ptr<const FileOnDisk> on_disk;  // Null if `path` is empty.
  // Null for a file that cannot have a write lease.
  std::shared_ptr<Leases> leases;
  // While we have it open nobody can take a write lease, so it can be used without asking again.
  std::shared_ptr<const File> held;

  // Whether it may be changing right now with no sign. Programs and libraries are taken not to be.
  bool is_restless() const {
    return description.kind == MappingKind::kFile && !is_settled && (!is_elf || is_remote);
  }
  // Whether it is memory to be stored, given that `area` maps it.
  bool is_shared_memory_in(const Area& area) const {
    return area.has(Mapping::kShared) && (in_memory || area.has(Mapping::kWrite));
  }
  // Not open if it is leased, out of reach, or no longer the same file.
  File open() const;
};

// What examine() needs to know. It is all values, for use on any thread.
struct FileQuery {
  int tid;
  Area area;
  std::shared_ptr<Leases> leases;
  std::shared_ptr<const File> held;
  uint64_t most_to_digest;
};

LiveFile examine(const FileQuery& query);

}  // namespace memimg
