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

}  // namespace

CoreResult write_core(const Snapshot& snapshot, const std::string& path,
                      const CoreOptions& options) {
  const OpenSnapshot& source = OpenSnapshot::of(snapshot);
  const Pulse::Scope at_work(source.pulse());
  if (const auto status = status_of(path); status && !S_ISREG(status->st_mode)) {
    return write_core(snapshot, File::open(path, O_WRONLY).descriptor(), options);
  }
  const std::string destination = canonical_path(path);
  if (destination.ends_with(".img") &&
      Level::looks_like_one(*local_store(), directory_of(destination))) {
    fail(ErrorCode::kInvalidArgument, "{} names an image of a checkpoint; write the core elsewhere",
         path);
  }
  CoreLayout layout = lay_out_core(source.data(), options, source.digests_to_take());
  const PendingFile pending(destination);
  // Our checkpoints leave zero pages out, so what they store is worth allocating ahead.
  if (snapshot.kind() == SourceKind::kCheckpoint && options.compression == Compression::kNone) {
    for (const Range& range : layout.file.runs.ranges(ExtentKind::kStored))
      pending.file().reserve(range.start.value(), range.size());
  }
  try {
    options.compression == Compression::kNone
        ? write_sparse(layout.file, pending.file(), options.progress)
        : write_stream(layout.file, pending.file(), options.compression, options.progress);
  } catch (...) {
    if (options.resume) snapshot.resume();
    throw;
  }
  if (options.resume) snapshot.resume();
  layout.result.size = pending.file().size();
  pending.publish();
  return std::move(layout.result);
}

CoreResult write_core(const Snapshot& snapshot, int descriptor, const CoreOptions& options) {
  const OpenSnapshot& source = OpenSnapshot::of(snapshot);
  const Pulse::Scope at_work(source.pulse());
  CoreLayout layout = lay_out_core(source.data(), options, source.digests_to_take());
  write_stream(layout.file, File::duplicate(descriptor, "the output"), options.compression,
               options.progress);
  if (options.resume) snapshot.resume();
  return std::move(layout.result);
}

std::optional<std::string> write_sysroot(const Snapshot& snapshot, int pid,
                                         const std::string& directory) {
  const OpenSnapshot& source = OpenSnapshot::of(snapshot);
  const Pulse::Scope at_work(source.pulse());
  return write_sysroot(source.data(), pid, directory);
}

}  // namespace memimg
