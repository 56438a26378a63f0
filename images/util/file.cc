#include "images/util/file.h"

#include <linux/magic.h>
#include <poll.h>
#include <sys/vfs.h>
#include <unistd.h>

#include <climits>
#include <cstdlib>

#include "images/util/filesystem.h"
#include "images/util/path.h"
#include "images/util/pulse.h"

namespace memimg {
namespace {

template <typename Call>
auto retry_interrupted(const Call& call) {
  auto result = call();
  while (result < 0 && errno == EINTR) result = call();
  Pulse::beat();
  return result;
}

}  // namespace

File& File::operator=(File&& other) noexcept {
  if (this != &other) {
    if (is_open()) close(descriptor_);
    descriptor_ = std::exchange(other.descriptor_, -1);
    path_ = std::move(other.path_);
  }
  return *this;
}

File::~File() {
  if (is_open()) close(descriptor_);
}

File File::try_open(const std::string& path, int flags) {
  File file(-1, path);
  file.descriptor_ =
      retry_interrupted([&] { return ::open(path.c_str(), flags | O_CLOEXEC | O_NOCTTY, 0600); });
  return file;
}

File File::open(const std::string& path, int flags) {
  File file = try_open(path, flags);
  if (!file.is_open()) fail_errno("cannot {} {}", (flags & O_CREAT) ? "create" : "open", path);
  return file;
}

File File::open_regular(const std::string& path) {
  if (const auto status = status_of(path); status && !S_ISREG(status->st_mode)) {
    fail(ErrorCode::kCorrupt, "{} is not a regular file", path);
  }
  return open(path, O_RDONLY | O_NONBLOCK);
}

File File::temporary(const std::string& directory) {
  std::string path = directory + "/.memimg-XXXXXX";
  const int descriptor = mkostemp(path.data(), O_CLOEXEC);
  if (descriptor < 0) fail_errno("cannot create a temporary file in {}", directory);
  unlink(path.c_str());
  return {descriptor, "a temporary file in " + directory};
}

File File::duplicate(int descriptor, std::string name) {
  const int copy = fcntl(descriptor, F_DUPFD_CLOEXEC, 0);
  if (copy < 0) fail_errno("cannot use {}", name);
  return {copy, std::move(name)};
}

struct stat File::status() const {
  struct stat status {};
  if (fstat(descriptor_, &status) != 0) fail_errno("cannot examine {}", path_);
  return status;
}

bool File::is_still_at_its_path() const {
  const auto now = status_of(path_);
  if (!now) return false;
  return same_inode(*now, status()) ||
         (is_served(*this) &&
          read_link(fmt::format("/proc/self/fd/{}", descriptor_)) == canonical_path(path_));
}

RangeSet File::data_ranges(const RangeSet& ranges) const {
  RangeSet data;
  // The search for a hole takes time for each page on the way, so it is made only where needed.
  Range next_data;
  for (Range rest : ranges) {
    while (!rest.empty()) {
      if (next_data.end <= rest.start) {
        const off_t start = lseek(descriptor_, static_cast<off_t>(rest.start.value()), SEEK_DATA);
        if (start < 0) return errno == ENXIO ? data : ranges;  // Else the filesystem does not say.
        next_data = Range::of(Address(start), 0);
      }
      if (next_data.start >= rest.end) break;
      if (next_data.empty()) {
        const auto start = static_cast<off_t>(next_data.start.value());
        const off_t end = lseek(descriptor_, start, SEEK_HOLE);
        if (end <= start) return ranges;
        next_data.end = Address(end);
      }
      data.add(rest.intersect(next_data));
      rest.start = std::min(rest.end, next_data.end);
    }
  }
  return data;
}

size_t File::read_some_at(uint64_t offset, MutableBytes out) const {
  size_t done = 0;
  while (done < out.size()) {
    const ssize_t got = retry_interrupted([&] {
      return pread(descriptor_, &out[done], out.size() - done, static_cast<off_t>(offset + done));
    });
    if (got < 0) fail_errno("cannot read {}", path_);
    if (got == 0) break;
    done += got;
  }
  return done;
}

void File::read_at(uint64_t offset, MutableBytes out) const {
  if (read_some_at(offset, out) != out.size()) {
    fail_corrupt(path_, "it is truncated before byte {}", offset + out.size());
  }
}

void File::read_at(uint64_t offset, std::span<iovec> out) const {
  const int count = static_cast<int>(std::min<size_t>(out.size(), IOV_MAX));
  size_t got =
      std::max<ssize_t>(0, preadv(descriptor_, out.data(), count, static_cast<off_t>(offset)));
  // Whatever one call left undone, errors included, goes the plain way.
  for (const iovec& piece : out) {
    if (got < piece.iov_len)
      read_at(offset, {static_cast<std::byte*>(piece.iov_base), piece.iov_len});
    got -= std::min(got, piece.iov_len);
    offset += piece.iov_len;
  }
}

std::string File::read_string_at(uint64_t offset, size_t size) const {
  std::string data(size, '\0');
  read_at(offset, writable_bytes_of(data));
  return data;
}

std::string File::read_to_end() const {
  std::string data(4 * kKiB, '\0');
  for (size_t done = 0;;) {
    done += read_some_at(done, writable_bytes_of(data).subspan(done));
    const bool ended = done < data.size();
    data.resize(ended ? done : 2 * done);
    if (ended) return data;
  }
}

void File::write_at(uint64_t offset, Bytes data) const {
  while (!data.empty()) {
    const ssize_t put = retry_interrupted(
        [&] { return pwrite(descriptor_, data.data(), data.size(), static_cast<off_t>(offset)); });
    if (put < 0) fail_errno("cannot write {}", path_);
    data = data.subspan(put);
    offset += put;
  }
}

void File::write_sparsely_at(uint64_t offset, Bytes data) const {
  constexpr size_t kBlock = 4 * kKiB;
  size_t start = 0;
  for (size_t at = 0; at < data.size(); at += kBlock) {
    const Bytes block = data.subspan(at, std::min(kBlock, data.size() - at));
    if (!all_zero(block)) continue;
    write_at(offset + start, data.subspan(start, at - start));
    start = at + block.size();
  }
  write_at(offset + start, data.subspan(start));
}

void File::write(Bytes data) const {
  while (!data.empty()) {
    const ssize_t put =
        retry_interrupted([&] { return ::write(descriptor_, data.data(), data.size()); });
    if (put >= 0) {
      data = data.subspan(put);
    } else if (errno == EAGAIN) {
      pollfd writable{descriptor_, POLLOUT, 0};
      poll(&writable, 1, -1);
    } else {
      fail_errno("cannot write {}", path_);
    }
  }
}

void File::finish_writing() const {
  const int copy = fcntl(descriptor_, F_DUPFD_CLOEXEC, 0);
  if (copy < 0 || (close(copy) != 0 && errno != EINTR)) fail_errno("cannot write {}", path_);
}

void File::set_modified_ns(int64_t time_ns) const {
  const std::chrono::nanoseconds whole(time_ns);
  const auto seconds = std::chrono::floor<std::chrono::seconds>(whole);
  const timespec time{static_cast<time_t>(seconds.count()),
                      static_cast<long>((whole - seconds).count())};
  futimens(descriptor_, std::array{time, time}.data());
}

void File::truncate(uint64_t size) const {
  if (ftruncate(descriptor_, static_cast<off_t>(size)) != 0) fail_errno("cannot write {}", path_);
}

bool File::reserve(uint64_t offset, uint64_t size) const {
  struct statfs filesystem {};
  if (size < kMiB || fstatfs(descriptor_, &filesystem) != 0) return false;
  if (filesystem.f_type != EXT4_SUPER_MAGIC && filesystem.f_type != XFS_SUPER_MAGIC) return false;
  // The size is only an upper bound, so it must not be what fills the disk.
  if (size > filesystem.f_bavail * filesystem.f_bsize / 2) return false;
  return fallocate(descriptor_, 0, static_cast<off_t>(offset), static_cast<off_t>(size)) == 0;
}

std::optional<struct stat> status_of(const std::string& path) {
  struct stat status {};
  if (stat(path.c_str(), &status) != 0) return std::nullopt;
  return status;
}

std::optional<struct stat> cached_status_of(const std::string& path) {
  struct stat status {};
  if (fstatat(AT_FDCWD, path.c_str(), &status, AT_STATX_DONT_SYNC) != 0) return std::nullopt;
  return status;
}

}  // namespace memimg
