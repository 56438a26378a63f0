#include "images/util/lazy_file.h"

#include <sys/resource.h>

#include <deque>
#include <mutex>

#include "images/util/filesystem.h"

namespace memimg {
namespace {

struct DescriptorPool {
  std::mutex mutex;
  std::deque<const LazyFile*> oldest_first;
};

DescriptorPool& descriptor_pool() {
  static auto* instance = new DescriptorPool;  // Never destroyed: snapshots may be static too.
  return *instance;
}

// How many may be open, now that `open` are.
size_t pool_capacity(size_t open) {
  constexpr size_t kFewest = 4;
  if (open < kFewest) return kFewest;
  return std::clamp<size_t>(descriptors_to_spare(), kFewest, 1024);
}

}  // namespace

size_t descriptors_to_spare() {
  rlimit limit{};
  getrlimit(RLIMIT_NOFILE, &limit);
  return limit.rlim_cur / 4;
}

LazyFile::~LazyFile() {
  const std::lock_guard lock(descriptor_pool().mutex);
  if (file_) std::erase(descriptor_pool().oldest_first, this);
}

bool LazyFile::is_open() const {
  const std::lock_guard lock(descriptor_pool().mutex);
  return file_ != nullptr;
}

std::shared_ptr<const File> LazyFile::keep_open() const {
  const std::shared_ptr<const File> file = open();
  const std::lock_guard lock(descriptor_pool().mutex);
  std::erase(descriptor_pool().oldest_first, this);
  return file_ = file;
}

std::shared_ptr<const File> LazyFile::open() const {
  const std::lock_guard lock(descriptor_pool().mutex);
  if (file_) return file_;
  auto& open_files = descriptor_pool().oldest_first;
  for (const size_t capacity = pool_capacity(open_files.size()); open_files.size() >= capacity;) {
    open_files.front()->file_.reset();
    open_files.pop_front();
  }
  auto file = std::make_shared<const File>(File::open_regular(path_));
  const struct stat now = file->status();
  const bool looks_the_same = now.st_size == size_ && modified_ns(now) == modified_ns_;
  if (now.st_dev != device_ || (now.st_ino != inode_ && !(looks_the_same && is_served(*file)))) {
    fail(ErrorCode::kBusy, "{} was replaced while it was being read; try again", path_);
  }
  open_files.push_back(this);
  return file_ = std::move(file);
}

}  // namespace memimg
