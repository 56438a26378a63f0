#pragma once

#include <memory>
#include <string>

#include "images/util/file.h"

namespace memimg {

// How many files one task may keep open: a quarter of `ulimit -n`.
size_t descriptors_to_spare();

// A regular file that is open only while it is in use, so that a chain of any depth fits in
// `ulimit -n`. All instances share one bounded pool of descriptors. Thread-safe.
class LazyFile {
 public:
  // `identity` is what the path led to when it was checked. Opening anything else fails.
  LazyFile(std::string path, const struct stat& identity)
      : path_(std::move(path)),
        device_(identity.st_dev),
        inode_(identity.st_ino),
        size_(identity.st_size),
        modified_ns_(modified_ns(identity)) {}
  LazyFile(const LazyFile&) = delete;
  LazyFile& operator=(const LazyFile&) = delete;
  ~LazyFile();

  std::shared_ptr<const File> open() const;
  // Takes it out of the pool, so that it stays open.
  std::shared_ptr<const File> keep_open() const;
  bool is_open() const;
  const std::string& path() const { return path_; }

 private:
  std::string path_;
  dev_t device_;
  ino_t inode_;
  off_t size_;
  int64_t modified_ns_;
  mutable std::shared_ptr<const File> file_;  // Guarded by the pool's mutex.
};

}  // namespace memimg
