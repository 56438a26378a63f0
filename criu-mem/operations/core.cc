// Cores, and the files that a debugger needs beside them.
#include <unistd.h>

#include <memimg/core.h>

#include "criu-mem/elf/core_layout.h"
#include "criu-mem/files/sysroot.h"
#include "criu-mem/operations/on_store.h"
#include "criu-mem/operations/open_snapshot.h"
#include "images/format/level.h"
#include "images/util/path.h"
#include "images/util/text.h"

namespace memimg {
namespace {

// A file that has no name until it is complete, so that not even SIGKILL leaves half of one.
class PendingFile {
 public:
  explicit PendingFile(std::string path)
      : path_(std::move(path)),
        partial_(fmt::format("{}/.memimg-{}", directory_of(path_), to_hex(random_bytes(8)))) {
    File file = File::try_open(directory_of(path_), O_TMPFILE | O_WRONLY);
    nameless_ = file.is_open();
    if (!nameless_) file = File::try_open(partial_, O_WRONLY | O_CREAT | O_EXCL);
    if (!file.is_open()) fail_errno("cannot create {}", path_);
    file_ = File::duplicate(file.descriptor(), path_);
  }
  PendingFile(const PendingFile&) = delete;
  PendingFile& operator=(const PendingFile&) = delete;
  ~PendingFile() { unlink(partial_.c_str()); }

  const File& file() const { return file_; }

  void publish() const {
    // Otherwise a power cut could leave neither the old file nor the new.
    if (status_of(path_) && fsync(file_.descriptor()) != 0 && errno != EINVAL)
      fail_errno("cannot sync {}", path_);
    const std::string self = fmt::format("/proc/self/fd/{}", file_.descriptor());
    if ((nameless_ &&
         linkat(AT_FDCWD, self.c_str(), AT_FDCWD, partial_.c_str(), AT_SYMLINK_FOLLOW) != 0) ||
        rename(partial_.c_str(), path_.c_str()) != 0) {
      fail_errno("cannot create {}", path_);
    }
  }

 private:
  std::string path_;
  std::string partial_;
  bool nameless_;
  File file_;
};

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
  const std::string destination = canonical_path(path);
  if (destination.ends_with(".img") &&
      Level::looks_like_one(*local_store(), directory_of(destination))) {
    fail(ErrorCode::kInvalidArgument, "{} names an image of a checkpoint; write the core elsewhere",
         path);
  }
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
