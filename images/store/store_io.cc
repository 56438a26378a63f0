#include "images/store/store_io.h"

#include <unistd.h>

#include <atomic>
#include <cstdio>

#include "images/util/path.h"

namespace memimg {
namespace {

std::atomic<StoreIo*> replacement_io = nullptr;

}  // namespace

StoreIo& store_io() {
  static StoreIo real;
  StoreIo* const replacement = replacement_io;
  return replacement != nullptr ? *replacement : real;
}

void replace_store_io(StoreIo* replacement) { replacement_io = replacement; }

bool StoreIo::make_directory(const std::string& path) {
  if (mkdir(path.c_str(), 0700) == 0) return true;
  if (errno != EEXIST) fail_errno("cannot create {}", path);
  return false;
}

File StoreIo::create(const std::string& path) {
  return File::open(path, O_RDWR | O_CREAT | O_EXCL);
}

void StoreIo::write(const File& file, uint64_t offset, Bytes data) { file.write_at(offset, data); }

void StoreIo::truncate(const File& file, uint64_t size) { file.truncate(size); }

void StoreIo::punch(const File& file, Range range) {
  if (fallocate(file.descriptor(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                static_cast<off_t>(range.start.value()), static_cast<off_t>(range.size())) != 0) {
    fail_errno("cannot punch a hole in {}", file.path());
  }
}

void StoreIo::sync(const std::string& path) {
  // With these two errors, the filesystem has nothing to make durable.
  if (fsync(File::open(path).descriptor()) != 0 && errno != EINVAL && errno != EROFS)
    fail_errno("cannot sync {}", path);
}

void StoreIo::symlink(const std::string& target, const std::string& path) {
  if (::symlink(target.c_str(), path.c_str()) != 0) fail_errno("cannot create the link {}", path);
}

void StoreIo::link(const std::string& existing, const std::string& path) {
  if (::link(existing.c_str(), path.c_str()) != 0)
    fail_errno("cannot link {} to {}", path, existing);
}

void StoreIo::rename(const std::string& from, const std::string& to) {
  if (::rename(from.c_str(), to.c_str()) != 0) fail_errno("cannot rename {} to {}", from, to);
}

void StoreIo::exchange(const std::string& first, const std::string& second) {
  if (renameat2(AT_FDCWD, first.c_str(), AT_FDCWD, second.c_str(), RENAME_EXCHANGE) == 0) return;
  if (errno == EINVAL) {
    fail(ErrorCode::kUnsupported,
         "the filesystem of {} cannot swap directories atomically; use `flatten`", second);
  }
  fail_errno("cannot replace {}", second);
}

void StoreIo::remove(const std::string& path) {
  if (::remove(path.c_str()) != 0 && errno != ENOENT) fail_errno("cannot remove {}", path);
}

void StoreIo::make_directories(const std::string& path) {
  if (status_of(path)) return;
  make_directories(directory_of(path));
  make_directory(path);
  sync(directory_of(path));
}

void StoreIo::remove_contents(const std::string& directory) {
  for (const std::string& name : list_directory(directory)) {
    const std::string path = fmt::format("{}/{}", directory, name);
    struct stat status {};
    if (lstat(path.c_str(), &status) == 0 && S_ISDIR(status.st_mode)) remove_contents(path);
    remove(path);
  }
}

}  // namespace memimg
