#include "images/runs/pending_file.h"

#include <unistd.h>

#include "images/runs/hash.h"
#include "images/util/path.h"
#include "images/util/text.h"

namespace memimg {

PendingFile::PendingFile(std::string path)
    : path_(std::move(path)),
      partial_(fmt::format("{}/.memimg-{}", directory_of(path_), to_hex(random_bytes(8)))) {
  File file = File::try_open(directory_of(path_), O_TMPFILE | O_WRONLY);
  nameless_ = file.is_open();
  if (!nameless_) file = File::try_open(partial_, O_WRONLY | O_CREAT | O_EXCL);
  if (!file.is_open()) fail_errno("cannot create {}", path_);
  file_ = File::duplicate(file.descriptor(), path_);
}

PendingFile::~PendingFile() { unlink(partial_.c_str()); }

void PendingFile::publish() const {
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

}  // namespace memimg
