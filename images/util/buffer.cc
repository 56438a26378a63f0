#include "images/util/buffer.h"

#include <sys/mman.h>
#include <unistd.h>

#include <mutex>
#include <new>
#include <vector>

namespace memimg {
namespace {

struct Pool {
  std::mutex mutex;
  std::vector<Buffer> idle;
};

Pool& pool() {
  static auto* instance = new Pool;
  return *instance;
}

}  // namespace

void prefer_huge_pages(const void* start, size_t size) {
  constexpr uint64_t kHugePage = 2 * kMiB;
  if (size < kHugePage) return;
  const auto address = reinterpret_cast<uintptr_t>(start);
  const uint64_t first = round_down(address, getpagesize());
  madvise(pointer_to(first), address + size - first, MADV_HUGEPAGE);
}

Buffer::~Buffer() {
  if (!bytes_.empty()) munmap(bytes_.data(), bytes_.size());
}

void Buffer::grow(size_t size) {
  if (size <= bytes_.size()) return;
  void* memory = bytes_.empty() ? mmap(nullptr, size, PROT_READ | PROT_WRITE,
                                       MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0)
                                : mremap(bytes_.data(), bytes_.size(), size, MREMAP_MAYMOVE);
  if (memory == MAP_FAILED) throw std::bad_alloc();
  prefer_huge_pages(memory, size);
  bytes_ = {static_cast<std::byte*>(memory), size};
}

BorrowedBuffer::BorrowedBuffer(size_t size) : size_(size) {
  {
    const std::lock_guard lock(pool().mutex);
    if (!pool().idle.empty()) {
      buffer_ = std::move(pool().idle.back());
      pool().idle.pop_back();
    }
  }
  if (buffer_.bytes().size() < size) buffer_ = Buffer(std::max<size_t>(size, kMiB));
}

BorrowedBuffer::~BorrowedBuffer() {
  const std::lock_guard lock(pool().mutex);
  pool().idle.push_back(std::move(buffer_));
}

}  // namespace memimg
