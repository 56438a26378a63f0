#include "images/runs/pending_file.h"

#include <unistd.h>

#include "images/runs/hash.h"
#include "images/runs/layout.h"
#include "images/util/path.h"
#include "images/util/text.h"

namespace memimg {

PendingFile::PendingFile(std::string path)
    : path_(std::move(path)),
      partial_(fmt::format("{}/.memimg-{}", directory_of(path_), to_hex(random_bytes(8)))),
      can_(abilities_of(directory_of(path_))) {
  if (!can_.renames_files && status_of(path_)) {
    fail(ErrorCode::kUnsupported,
         "{} exists, and its filesystem cannot replace a file in one step; remove it first", path_);
  }
  if (!can_.edits_files) {
    file_ = File::temporary(temporary_directory());
    return;
  }
  File file = File::try_open(directory_of(path_), O_TMPFILE | O_RDWR);
  kept_ = file.is_open() ? Kept::kNameless : Kept::kAsPartial;
  if (!file.is_open()) file = File::try_open(partial_, O_WRONLY | O_CREAT | O_EXCL);
  if (!file.is_open()) fail_errno("cannot create {}", path_);
  file_ = File::duplicate(file.descriptor(), path_);
}

PendingFile::~PendingFile() { unlink(partial_.c_str()); }

void PendingFile::publish() const {
  if (!can_.renames_files) return copy_to(path_);
  if (kept_ != Kept::kElsewhere) finish(file_);
  const std::string self = fmt::format("/proc/self/fd/{}", file_.descriptor());
  const bool has_name =
      kept_ == Kept::kAsPartial ||
      (kept_ == Kept::kNameless &&
       linkat(AT_FDCWD, self.c_str(), AT_FDCWD, partial_.c_str(), AT_SYMLINK_FOLLOW) == 0);
  if (!has_name) copy_to(partial_);
  if (rename(partial_.c_str(), path_.c_str()) != 0) fail_errno("cannot create {}", path_);
}

void PendingFile::copy_to(const std::string& path) const {
  const File copy = File::open(path, O_WRONLY | O_CREAT | O_EXCL);
  try {
    write_stream(FileLayout::of(blob_of(File::duplicate(file_.descriptor(), file_.path()))), copy,
                 Compression::kNone, {});
    finish(copy);
  } catch (const Error&) {
    unlink(path.c_str());
    throw;
  }
}

void PendingFile::finish(const File& file) const {
  // Otherwise a power cut could leave neither the old file nor the new.
  if (status_of(path_) && fsync(file.descriptor()) != 0 && errno != EINVAL)
    fail_errno("cannot sync {}", path_);
  file.finish_writing();
}

}  // namespace memimg
