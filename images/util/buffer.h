#pragma once

#include <vector>

#include "images/util/bytes.h"

namespace memimg {

// For fresh memory that will be filled from its start: page faults are most of what that costs.
void prefer_huge_pages(const void* start, size_t size);

template <typename T>
void reserve_to_fill(std::vector<T>& items, size_t count) {
  items.reserve(count);
  prefer_huge_pages(items.data(), count * sizeof(T));
}

// Page-aligned zeros that cost nothing until touched, and grow without being copied.
class Buffer {
 public:
  Buffer() = default;
  explicit Buffer(size_t size) { grow(size); }
  Buffer(Buffer&& other) noexcept : bytes_(std::exchange(other.bytes_, {})) {}
  Buffer& operator=(Buffer&& other) noexcept {
    std::swap(bytes_, other.bytes_);
    return *this;
  }
  ~Buffer();

  // Keeps the contents, but may move them.
  void grow(size_t size);

  MutableBytes bytes() const { return bytes_; }
  template <typename T>
  std::span<T> as() const {
    return {reinterpret_cast<T*>(bytes_.data()), bytes_.size() / sizeof(T)};
  }

 private:
  MutableBytes bytes_;
};

// A buffer of at least `size` bytes, with any contents, on loan from a process-wide pool. The first
// touch of a page costs more than copying it, so buffers are reused.
class BorrowedBuffer {
 public:
  explicit BorrowedBuffer(size_t size);
  BorrowedBuffer(const BorrowedBuffer&) = delete;
  BorrowedBuffer& operator=(const BorrowedBuffer&) = delete;
  ~BorrowedBuffer();

  MutableBytes bytes() const { return buffer_.bytes().first(size_); }

 private:
  Buffer buffer_;
  size_t size_;
};

}  // namespace memimg
