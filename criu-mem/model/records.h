// What a snapshot has for each process, file and attachment: the public description, and the bytes.
#pragma once

#include <map>
#include <memory>

#include <memimg/snapshot.h>

#include "images/runs/blob.h"

namespace memimg {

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

enum class OperatingSystem { kLinux, kFreeBsd, kNetBsd, kOpenBsd, kSolaris, kOther };

// What CRIU needs of a process's pages when it restores them. All empty unless CRIU took it.
struct RestoreRules {
  RangeSet always_plain;  // It reads these only from raw pages of the newest level.
  RangeSet lazy;          // A lazy restore gives these mappings to a userfaultfd.
};

// What the kernel sees to when a thread exits.
struct ExitDuties {
  Address id_to_clear;
  Address robust_list;  // Of the locks to mark as abandoned.
};

// A process, with its memory.
struct ProcessRecord : Process {
  ProcessRecord() = default;
  explicit ProcessRecord(Process description) : Process(std::move(description)) {}

  OperatingSystem system = OperatingSystem::kLinux;
  Landmarks landmarks;
  // What the process holds for itself, and what it is known to lack. This hides what it maps.
  RunMap own;
  RestoreRules restore;
  std::vector<ExitDuties> exit_duties;  // Of each thread, if CRIU took it.
  // All that it sees, which covers exactly its mappings. The builder works this out.
  RunMap memory;
};

// Some pages of each process, by its pid.
using PagesByProcess = std::map<int, RangeSet>;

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

// A mapped file or shared object, with its bytes and what vouches for them.
struct FileRecord : MappedFile {
  // How much of a file its stored runs are.
  enum class Part {
    kMapped,
    kWhole,     // As a debugger needs it.
    kResident,  // The pages that its processes had in their tables, as nothing else could be read.
  };

  FileRecord() = default;
  explicit FileRecord(MappedFile description) : MappedFile(std::move(description)) {}

  // Whether its runs are kInFile: those of a checked file, which is one of the next two.
  bool is_found() const { return on_disk || supplied; }

  std::shared_ptr<const FileOnDisk> on_disk;  // It has a path on this machine.
  std::shared_ptr<const Blob> supplied;       // It was saved beside a checkpoint, and has no path.

  RunMap runs;           // By offset in the file.
  std::string page_set;  // The name to store the runs under; empty if they are not for storing.
  Part part = Part::kMapped;
  uint32_t original_id = 0;  // In the files.img of the snapshot's original images.

  FileEvidence evidence;
  bool digest_is_due = false;  // Whoever records the evidence is to take one of on_disk.
  bool unproven = false;       // The runs come from a file that nothing vouches for.
  std::string warning;         // Why some of it is missing.
};

// An attachment, with its bytes.
struct AttachmentRecord : Attachment {
  RunMap runs;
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

// From the kernel's form, in which each argument ends with a NUL.
std::string join_arguments(std::string arguments);

// Throws kCorrupt unless the mappings are sorted, disjoint and within bounds.
void check_mappings(const Process& process, const std::string& source);

// Throws kUnsupported for a process of another system, saying that its core cannot `what`.
void require_linux(const ProcessRecord& process, std::string_view what);

// The kind of object that the kernel shows under this name, once " (deleted)" is taken off.
MappingKind kind_of_unlinked(std::string_view path);
inline constexpr std::string_view kDeletedSuffix = " (deleted)";

// Every offset that an object of this size has, when it is mapped. No size means no bound.
Range mappable_range(std::optional<uint64_t> size, uint64_t page_size);

}  // namespace memimg
