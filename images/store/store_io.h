#pragma once

#include <string>

#include "images/util/file.h"

namespace memimg {

// Every change to a checkpoint directory goes through here, so that tests can fail it, die in it,
// or forget what was not synced. Thread-safe. Each method throws on failure.
class StoreIo {
 public:
  StoreIo() = default;
  StoreIo(const StoreIo&) = delete;
  StoreIo& operator=(const StoreIo&) = delete;
  virtual ~StoreIo() = default;

  // False if it is there already.
  virtual bool make_directory(const std::string& path);
  virtual File create(const std::string& path);
  virtual void write(const File& file, uint64_t offset, Bytes data);
  virtual void truncate(const File& file, uint64_t size);
  virtual void punch(const File& file, Range range);
  // Of a file's contents, or of a directory's entries.
  virtual void sync(const std::string& path);
  virtual void symlink(const std::string& target, const std::string& path);
  virtual void link(const std::string& existing, const std::string& path);
  virtual void rename(const std::string& from, const std::string& to);
  virtual void exchange(const std::string& first, const std::string& second);
  // A file, a link or an empty directory.
  virtual void remove(const std::string& path);

  void make_directories(const std::string& path);
  // Empties a directory. Links are removed, never followed.
  void remove_contents(const std::string& directory);
};

StoreIo& store_io();
// For tests. Null puts the real one back.
void replace_store_io(StoreIo* replacement);

}  // namespace memimg
