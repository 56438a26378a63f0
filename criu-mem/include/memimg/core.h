// ELF cores, and what a debugger needs beside them.
#pragma once

#include <memimg/export.h>
#include <memimg/snapshot.h>

namespace memimg {

struct CoreOptions {
  int pid = 0;                     // 0 is the root.
  std::optional<uint32_t> filter;  // As /proc/PID/coredump_filter; by default the process's own.
  // Include MADV_DONTDUMP ranges if the source has them and, unless `filter` is set, whatever else
  // it stores.
  bool all = false;
  bool salvage = false;  // Leave out damaged or deduplicated memory instead of failing.
  Compression compression = Compression::kNone;
  bool resume = false;  // Resume a frozen target once its memory has been read, or at a failure.
  Progress progress;
};

struct CoreResult {
  uint64_t size = 0;  // Of the file, holes included.
  size_t segments = 0;
  // Memory that the filter asked for and the source lacks.
  std::vector<Extent> missing;
  bool partial = false;  // It lacks a thread that did not stop.
};

// The file appears whole or not at all, and is synced before it replaces one that is there. It
// is sparse if not compressed.
MEMIMG_EXPORT CoreResult write_core(const Snapshot& snapshot, const std::string& path,
                                    const CoreOptions& options = {});
// Streams the same bytes. The descriptor stays the caller's.
MEMIMG_EXPORT CoreResult write_core(const Snapshot& snapshot, int descriptor,
                                    const CoreOptions& options = {});

struct SlimOptions {
  uint64_t stack_bytes = uint64_t{32} << 10;  // For each thread.
  uint64_t heap_bytes = uint64_t{64} << 10;   // For what registers and stacks point to, in all.
};

// A copy that holds only what a debugger needs; the rest is missing. A frozen target is resumed.
MEMIMG_EXPORT Snapshot slim(const Snapshot& snapshot, const SlimOptions& options = {});

// A sysroot has this folder if some library was loaded by a relative path. It is for gdb's
// solib-search-path.
inline constexpr std::string_view kRelativeLibraries = "memimg-relative";

// Fills `directory`, which it makes if need be, with the process's mapped files, under the paths
// that it knew them by: links to those that were found and checked, copies of those that the
// snapshot holds. Returns the program's path there, if it is among them.
MEMIMG_EXPORT std::optional<std::string> write_sysroot(const Snapshot& snapshot, int pid,
                                                       const std::string& directory);

// The memory for which gdb, given a core and that sysroot, would show zeros or a file's bytes
// instead of an error: what is missing or damaged there. Declare it with `mem START END wo`.
MEMIMG_EXPORT std::vector<Range> hidden_gaps(const Snapshot& snapshot, int pid = 0);

}  // namespace memimg
