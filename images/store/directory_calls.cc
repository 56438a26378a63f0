// The system calls that change a directory store.
#include <unistd.h>

#include <cstdio>

#include "images/store/directory_store.h"
#include "images/store/link_file.h"
#include "images/util/path.h"

namespace memimg {

bool DirectoryStore::make_directory(const std::string& path) {
  if (mkdir(path.c_str(), 0700) == 0) return true;
  if (errno != EEXIST) fail_errno("cannot create {}", path);
  return false;
}

File DirectoryStore::create(const std::string& path) {
  File file = File::try_open(path, O_RDWR | O_CREAT | O_EXCL);
  if (file.is_open()) return file;
  // Where a new file cannot be read, we only copy to it.
  return File::open(path, O_WRONLY | O_CREAT | O_EXCL);
}

void DirectoryStore::write(const File& file, uint64_t offset, Bytes data) {
  file.write_at(offset, data);
}

void DirectoryStore::truncate(const File& file, uint64_t size) { file.truncate(size); }

void DirectoryStore::punch_hole(const File& file, Range range) {
  if (fallocate(file.descriptor(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                static_cast<off_t>(range.start.value()), static_cast<off_t>(range.size())) != 0) {
    fail_errno("cannot punch a hole in {}", file.path());
  }
}

void DirectoryStore::flush(const std::string& path) {
  // With these errors, the filesystem has nothing to make durable.
  if (fsync(File::open(path).descriptor()) != 0 && errno != EINVAL && errno != EROFS &&
      errno != EOPNOTSUPP)
    fail_errno("cannot sync {}", path);
}

// Filesystems refuse in many ways. Any other trouble also stops what is tried instead.
bool DirectoryStore::symlink(const std::string& target, const std::string& path) {
  return ::symlink(target.c_str(), path.c_str()) == 0;
}

bool DirectoryStore::link(const std::string& existing, const std::string& path) {
  return ::link(existing.c_str(), path.c_str()) == 0;
}

bool DirectoryStore::exchange(const std::string& first, const std::string& second) {
  return renameat2(AT_FDCWD, first.c_str(), AT_FDCWD, second.c_str(), RENAME_EXCHANGE) == 0;
}

void DirectoryStore::rename(const std::string& from, const std::string& to) {
  if (::rename(from.c_str(), to.c_str()) != 0) fail_errno("cannot rename {} to {}", from, to);
}

void DirectoryStore::unlink(const std::string& path) {
  if (::remove(path.c_str()) != 0 && errno != ENOENT) fail_errno("cannot remove {}", path);
}

void DirectoryStore::make_directories(const std::string& path) {
  if (status_of(path)) return;
  make_directories(directory_of(path));
  make_directory(path);
  flush(directory_of(path));
}

void DirectoryStore::write_file(const std::string& path, std::string_view bytes) {
  const File file = create(path);
  write(file, 0, bytes_of(bytes));
  file.finish_writing();
}

void DirectoryStore::write_link(const std::string& target, const std::string& path) {
  if (is_url(target) || !symlink(target, path)) write_file(path, link_file_text(target));
}

}  // namespace memimg
