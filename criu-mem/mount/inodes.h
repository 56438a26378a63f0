#pragma once

#include <sys/stat.h>

#include <map>
#include <mutex>
#include <string>

namespace memimg {

// The numbers by which the kernel knows the items of a Tree. It caches pages by number, so each
// version of a file has its own. Thread-safe.
class Inodes {
 public:
  static constexpr uint64_t kTop = 1;

  struct Known {
    std::string path;
    uint64_t version = 0;
    struct stat status {};
  };

  // The kernel holds each number that it has looked up, until it forgets as many lookups.
  uint64_t look_up(const Known& item);
  void forget(uint64_t inode, uint64_t lookups);
  // Throws kNotFound for a number that is not held.
  Known at(uint64_t inode) const;

 private:
  struct Held : Known {
    uint64_t lookups = 0;
  };

  mutable std::mutex mutex_;
  std::map<uint64_t, Held> held_;
  std::map<std::pair<std::string, uint64_t>, uint64_t> numbers_;
  uint64_t last_ = kTop;
};

}  // namespace memimg
