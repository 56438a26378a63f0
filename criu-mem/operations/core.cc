// Cores, and the files that a debugger needs beside them.
#include <memimg/core.h>

#include "criu-mem/elf/core_layout.h"
#include "criu-mem/files/sysroot.h"
#include "criu-mem/operations/on_store.h"
#include "criu-mem/operations/open_snapshot.h"
#include "images/runs/pending_file.h"
#include "images/util/path.h"

namespace memimg {
namespace {

// Calls `read`, which is all that reads the snapshot, and then resumes its target if `options` say
// so, whether or not that worked.
void read_and_resume(const Snapshot& snapshot, const CoreOptions& options,
                     const std::function<void(const OpenSnapshot&)>& read) {
  const OpenSnapshot& source = OpenSnapshot::of(snapshot);
  try {
    read(source);
  } catch (...) {
    if (options.resume) snapshot.resume();
    throw;
  }
  if (options.resume) snapshot.resume();
}

CoreResult stream_core(const OpenSnapshot& source, const File& out, const CoreOptions& options) {
  CoreLayout layout = lay_out_core(source.data(), options, source.digests_to_take());
  write_stream(layout.file, out, options.compression, options.progress);
  return std::move(layout.result);
}

CoreResult write_pending_core(const OpenSnapshot& source, const std::string& path,
                              const CoreOptions& options, std::optional<PendingFile>& pending) {
  const std::string destination = output_path(path);
  CoreLayout layout = lay_out_core(source.data(), options, source.digests_to_take());
  const File& out = pending.emplace(destination).file();
  if (options.compression != Compression::kNone) {
    write_stream(layout.file, out, options.compression, options.progress);
    layout.result.size = out.size();
    return std::move(layout.result);
  }
  // Our checkpoints leave zero pages out, so what they store is worth allocating ahead.
  if (source.origin().kind == SourceKind::kCheckpoint) {
    for (const Range& range : layout.file.runs.ranges(ExtentKind::kStored))
      out.reserve(range.start.value(), range.size());
  }
  write_sparse(layout.file, out, options.progress);
  return std::move(layout.result);
}

}  // namespace

CoreResult write_core(const Snapshot& snapshot, const std::string& path,
                      const CoreOptions& options) {
  const Pulse::Scope at_work(OpenSnapshot::of(snapshot).pulse());
  CoreResult result;
  std::optional<PendingFile> pending;
  read_and_resume(snapshot, options, [&](const OpenSnapshot& source) {
    const auto status = status_of(path);
    result = status && !S_ISREG(status->st_mode)
                 ? stream_core(source, File::open(path, O_WRONLY), options)
                 : write_pending_core(source, path, options, pending);
  });

  if (pending) pending->publish();
  return result;
}

CoreResult write_core(const Snapshot& snapshot, int descriptor, const CoreOptions& options) {
  const Pulse::Scope at_work(OpenSnapshot::of(snapshot).pulse());
  CoreResult result;
  read_and_resume(snapshot, options, [&](const OpenSnapshot& source) {
    result = stream_core(source, File::duplicate(descriptor, "the output"), options);
  });
  return result;
}

std::optional<std::string> write_sysroot(const Snapshot& snapshot, int pid,
                                         const std::string& directory) {
  const OpenSnapshot& source = OpenSnapshot::of(snapshot);
  const Pulse::Scope at_work(source.pulse());
  return write_sysroot(source.data(), pid, directory);
}

}  // namespace memimg
