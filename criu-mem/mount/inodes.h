#pragma once

#include <map>
#include <mutex>
#include <string>

namespace memimg {

// The numbers by which the kernel knows the paths of a Tree. Thread-safe.
class Inodes {
 public:
  static constexpr uint64_t kTop = 1;

  // The kernel holds each number that it has looked up, until it forgets as many lookups.
  uint64_t look_up(const std::string& path);
  void forget(uint64_t inode, uint64_t lookups);
  // Throws kNotFound for a number that is not held.
  std::string path(uint64_t inode) const;

 private:
  struct Held {
    std::string path;
    uint64_t lookups = 0;
  };

  mutable std::mutex mutex_;
  std::map<uint64_t, Held> held_;
  std::map<std::string, uint64_t> numbers_;
  uint64_t last_ = kTop;
};

}  // namespace memimg
