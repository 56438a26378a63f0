#pragma once

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/uio.h>

#include <chrono>
#include <optional>
#include <string>
#include <vector>

#include "images/util/bytes.h"
#include "images/util/range_set.h"

namespace memimg {

// An open descriptor, and the name to blame when it fails. Reads and writes are thread-safe.
class File {
 public:
  File() = default;
  File(int descriptor, std::string path) : descriptor_(descriptor), path_(std::move(path)) {}
  File(File&& other) noexcept { *this = std::move(other); }
  File& operator=(File&& other) noexcept;
  ~File();

  static File open(const std::string& path, int flags = O_RDONLY);
  // On failure the result is not open, and errno says why.
  static File try_open(const std::string& path, int flags = O_RDONLY);
  // For untrusted paths: refuses devices and pipes without opening them.
  static File open_regular(const std::string& path);
  // A file with no name, in `directory`.
  static File temporary(const std::string& directory);
  static File duplicate(int descriptor, std::string name);

  bool is_open() const { return descriptor_ >= 0; }
  int descriptor() const { return descriptor_; }
  const std::string& path() const { return path_; }

  struct stat status() const;
  uint64_t size() const { return static_cast<uint64_t>(status().st_size); }
  // Whether its path still leads to it.
  bool is_still_at_its_path() const;
  // The parts of `range` that are not holes.
  RangeSet data_ranges(Range range) const { return data_ranges(RangeSet(range)); }
  RangeSet data_ranges(const RangeSet& ranges) const;

  // Fewer bytes only at the end of the file.
  size_t read_some_at(uint64_t offset, MutableBytes out) const;
  void read_at(uint64_t offset, MutableBytes out) const;
  void read_at(uint64_t offset, std::span<iovec> out) const;
  std::string read_string_at(uint64_t offset, size_t size) const;
  std::string read_to_end() const;

  void write_at(uint64_t offset, Bytes data) const;
  // Skips blocks of zeros, so the file must have a hole there.
  void write_sparsely_at(uint64_t offset, Bytes data) const;
  void write(Bytes data) const;
  // Throws what closing it would report: a server may refuse writes only then.
  void finish_writing() const;
  void truncate(uint64_t size) const;
  // Does nothing where a filesystem keeps no such time.
  void set_modified_ns(int64_t time_ns) const;
  // Allocates blocks ahead of writes, on filesystems where that makes them faster. Returns whether
  // it did.
  bool reserve(uint64_t offset, uint64_t size) const;

 private:
  int descriptor_ = -1;
  std::string path_;
};

std::optional<struct stat> status_of(const std::string& path);
// What the kernel last knew: a FUSE or network filesystem is not asked.
std::optional<struct stat> cached_status_of(const std::string& path);
inline bool same_inode(const struct stat& a, const struct stat& b) {
  return a.st_dev == b.st_dev && a.st_ino == b.st_ino;
}
inline uint64_t allocated_bytes(const struct stat& status) { return status.st_blocks * S_BLKSIZE; }
// The clock of file times, which some filesystems round down by this much.
inline int64_t now_ns() {
  return std::chrono::nanoseconds(std::chrono::system_clock::now().time_since_epoch()).count();
}
inline constexpr int64_t kCoarsestFileTimeNs = 2'000'000'000;
inline std::chrono::system_clock::time_point time_point_of(int64_t time_ns) {
  using Clock = std::chrono::system_clock;
  return Clock::time_point(
      std::chrono::duration_cast<Clock::duration>(std::chrono::nanoseconds(time_ns)));
}
inline int64_t to_ns(timespec time) {
  constexpr int64_t kMostSeconds = INT64_MAX / 1'000'000'000 - 1;
  return std::clamp<int64_t>(time.tv_sec, -kMostSeconds, kMostSeconds) * 1'000'000'000 +
         time.tv_nsec;
}
inline int64_t modified_ns(const struct stat& status) { return to_ns(status.st_mtim); }
// Unlike that one, no program can set it.
inline int64_t changed_ns(const struct stat& status) { return to_ns(status.st_ctim); }

}  // namespace memimg
