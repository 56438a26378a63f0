#include "images/util/directory_locks.h"

#include <sys/file.h>
#include <unistd.h>

namespace memimg {
namespace {

// A directory cannot be opened for writing, so it takes only read locks. Every holder marks byte 0
// with one, and an exclusive holder byte 1 too. Each then looks for a mark that is in its way.
LockOutcome lock_by_marks(const File& directory, LockKind kind) {
  const auto request = [&](int command, short type, off_t start, off_t size) {
    struct flock range {};
    range.l_type = type;
    range.l_start = start;
    range.l_len = size;
    return fcntl(directory.descriptor(), command, &range) == 0 ? range.l_type : -1;
  };
  const bool exclusive = kind == LockKind::kExclusive;
  if (request(F_OFD_SETLK, F_RDLCK, 0, exclusive ? 2 : 1) < 0) return LockOutcome::kUnsupported;
  const int in_the_way = request(F_OFD_GETLK, F_WRLCK, exclusive ? 0 : 1, 1);
  if (in_the_way == F_UNLCK) return LockOutcome::kTaken;
  if (in_the_way < 0) return LockOutcome::kUnsupported;
  request(F_OFD_SETLK, F_UNLCK, 0, 2);
  return LockOutcome::kBusy;
}

}  // namespace

LockOutcome lock_directory(const File& directory, LockKind kind) {
  const int operation = kind == LockKind::kExclusive ? LOCK_EX | LOCK_NB : LOCK_SH;
  while (flock(directory.descriptor(), operation) != 0) {
    if (errno == EWOULDBLOCK) return LockOutcome::kBusy;
    if (errno != EINTR) return lock_by_marks(directory, kind);
  }
  return LockOutcome::kTaken;
}

File lock_draft(const std::string& path) {
  File directory = File::try_open(path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW);
  if (!directory.is_open()) {
    if (errno != ENOENT) fail_errno("cannot open {}", path);
    return {};
  }
  if (lock_directory(directory, LockKind::kExclusive) == LockOutcome::kBusy) return {};
  // Its last holder may have published it between our open and our lock.
  return directory.is_still_at_its_path() ? std::move(directory) : File();
}

bool is_private(const File& directory) {
  const struct stat status = directory.status();
  return status.st_uid == geteuid() && (status.st_mode & (S_IRWXG | S_IRWXO)) == 0;
}

}  // namespace memimg
