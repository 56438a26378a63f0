// The inside of a Snapshot. A source fills in processes, files and their pages, and compose() lays
// them out as address spaces. Sinks need nothing else.
#pragma once

#include <functional>
#include <memory>

#include <memimg/snapshot.h>

#include "images/runs/run_map.h"

namespace memimg {

class Chain;
class FileOnDisk;

// The kernel's bookmarks in an address space, as in /proc/PID/stat.
struct Landmarks {
  Range code;
  Range data;
  Range heap;
  Range arguments;
  Range environment;
  Address stack;
};

struct ProcessMemory {
  // What the process holds for itself, and what it is known to lack. This hides what it maps.
  RunMap own;
  Landmarks landmarks;
  RunMap composed;  // Covers exactly its mappings.
};

// What can show that a file has the bytes that the process saw. A size or a build id cannot.
struct FileEvidence {
  // Names one file, with one history of changes. There is none if the file could change and keep
  // it.
  struct Stamp {
    uint64_t inode;
    int64_t changed_ns;

    bool operator==(const Stamp&) const = default;
  };

  std::optional<Hash> digest;  // Of the whole file.
  std::optional<Stamp> stamp;
  bool unstable = false;  // It was changing unseen, and no file can stand in for it.
};

struct FileContents {
  RunMap runs;           // By offset in the file.
  std::string page_set;  // The name to store the runs under; empty if they are not for storing.
  bool whole = false;    // Whether the stored runs are the entire file, as a debugger needs it.
  std::string found_at;  // Where a checked copy is on this machine, if anywhere.
  bool came_with_source = false;  // That copy is in an archive, and goes with it.
  uint32_t image_id = 0;          // Its id in the files.img that it was read from.

  FileEvidence evidence;
  // Of a running process: the file whose digest is to be recorded, if nobody has taken it yet.
  std::shared_ptr<const FileOnDisk> to_digest;
  bool is_read_from_target = false;  // So the runs are good only during the freeze.
  bool unproven = false;             // The runs come from a file that nothing vouches for.
  std::string warning;               // One of the snapshot's: why some of the file is missing.
};

struct StoredAttachment {
  Attachment description;
  RunMap runs;
};

// How much of its processes' memory a snapshot speaks for.
enum class Coverage {
  kWhole,
  kSelection,  // Someone has chosen already, as for a core. It is exported as it is, with no
               // filter.
  kPagesOnly,  // Nothing is known of what its pages were mapped over, as in a pre-dump.
};

struct SnapshotData {
  uint64_t page_size = 0;
  Coverage coverage = Coverage::kWhole;
  bool freebsd = false;
  int64_t time_ns = 0;

  std::vector<Process> processes;
  std::vector<ProcessMemory> memory;  // Parallel to processes.
  std::vector<MappedFile> files;
  std::vector<FileContents> contents;  // Parallel to files.
  std::vector<StoredAttachment> attachments;
  std::vector<SystemFact> system;
  std::vector<std::string> warnings;

  // Set if the snapshot is exactly a checkpoint's, so that its images can be passed on unchanged.
  std::shared_ptr<Chain> chain;
  // Whatever the runs point into.
  std::vector<std::shared_ptr<const void>> owners;

  template <typename T, typename... Args>
  T& make(Args&&... args) {
    auto owned = std::make_shared<T>(std::forward<Args>(args)...);
    owners.push_back(owned);
    return *owned;
  }

  size_t add_file(MappedFile file, FileContents file_contents = {});
  void warn_of_file(size_t index, const std::string& warning) {
    warnings.push_back(contents[index].warning = warning);
  }
  bool is_selection() const { return coverage == Coverage::kSelection; }
  // As Snapshot::process.
  size_t index_of(int pid) const;
  void compose();
};

// The name of a process's own page set.
inline std::string page_set_of(const Process& process) { return std::to_string(process.pid); }

// The signal that it is dying of, or 0.
inline int crash_signal(const Process& process) {
  return process.threads.empty() ? 0 : process.threads.front().signal();
}

// The part of its file that a mapping shows.
inline Range file_range(const Mapping& mapping) {
  return Range::of(Address(mapping.offset), mapping.range.size());
}

// Such as [vvar]: every process has them, and they hold nothing of its own.
inline bool is_kernels_own(const Mapping& mapping) {
  return mapping.kind == MappingKind::kDevice && mapping.name.starts_with("[v");
}

// The bytes that processes and files store.
uint64_t stored_bytes(const SnapshotData& data);

// From the kernel's form, in which each argument ends with a NUL.
std::string join_arguments(std::string arguments);

// Throws kCorrupt unless the mappings are sorted, disjoint and within bounds.
void check_mappings(const Process& process, const std::string& source);

// A copy in which each process has only `wanted` of its memory, plus what is in files. It reads
// nothing from `source` afterwards.
std::shared_ptr<SnapshotData> excerpt(const std::shared_ptr<const SnapshotData>& source,
                                      const std::vector<RangeSet>& wanted,
                                      const std::string& scratch_directory = {});

}  // namespace memimg
