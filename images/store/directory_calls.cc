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
  return File::open(path, O_RDWR | O_CREAT | O_EXCL);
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
  // With these two errors, the filesystem has nothing to make durable.
  if (fsync(File::open(path).descriptor()) != 0 && errno != EINVAL && errno != EROFS)
    fail_errno("cannot sync {}", path);
}

// Filesystems refuse in many ways. Any other trouble stops the link file too.
bool DirectoryStore::symlink(const std::string& target, const std::string& path) {
  return ::symlink(target.c_str(), path.c_str()) == 0;
}

void DirectoryStore::link(const std::string& existing, const std::string& path) {
  if (::link(existing.c_str(), path.c_str()) != 0)
    fail_errno("cannot link {} to {}", path, existing);
}

void DirectoryStore::rename(const std::string& from, const std::string& to) {
  if (::rename(from.c_str(), to.c_str()) != 0) fail_errno("cannot rename {} to {}", from, to);
}

void DirectoryStore::exchange(const std::string& first, const std::string& second) {
  if (renameat2(AT_FDCWD, first.c_str(), AT_FDCWD, second.c_str(), RENAME_EXCHANGE) == 0) return;
  if (errno == EINVAL) {
    fail(ErrorCode::kUnsupported, "the filesystem of {} cannot swap directories atomically; {}",
         second, describe(Remedy::kFlatten));
  }
  fail_errno("cannot replace {}", second);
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

void DirectoryStore::write_link(const std::string& target, const std::string& path) {
  if (is_url(target) || !symlink(target, path))
    write(create(path), 0, bytes_of(link_file_text(target)));
}

void DirectoryStore::remove_tree(const std::string& directory) {
  for (const std::string& name : list_directory(directory)) {
    const std::string path = join_path(directory, name);
    struct stat status {};
    lstat(path.c_str(), &status) == 0 && S_ISDIR(status.st_mode) ? remove_tree(path) : unlink(path);
  }
  unlink(directory);
}

}  // namespace memimg
