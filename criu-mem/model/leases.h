#pragma once

#include <sys/types.h>

#include <chrono>
#include <mutex>
#include <optional>
#include <set>

namespace memimg {

// The files on which some process holds a write lease. Opening one, even to read, sends its holder
// a signal that kills by default. Thread-safe.
//
// The kernel can take tens of milliseconds to list them, so an answer is reused for a moment.
class Leases {
 public:
  // By number alone, because some filesystems give that list another device than they give stat.
  bool has(ino_t inode);

 private:
  std::mutex mutex_;
  std::optional<std::chrono::steady_clock::time_point> listed_at_;
  std::set<ino_t> inodes_;
};

}  // namespace memimg
