#pragma once

#include "images/util/buffer.h"
#include "images/util/parallel.h"

namespace memimg {

// Moves `count` parts, a few at a time. `move` may grow the buffer that it is lent, which is kept
// for the next part: a fresh one would cost a fault for each page.
inline void for_each_part(size_t count, const std::function<void(size_t, Buffer&)>& move) {
  constexpr size_t kPartsAtOnce = 4;
  std::mutex mutex;
  std::vector<Buffer> spare(kPartsAtOnce);
  const auto lend_buffer = [&](size_t index) {
    std::unique_lock lock(mutex);
    Buffer buffer = std::move(spare.back());
    spare.pop_back();
    lock.unlock();
    move(index, buffer);
    lock.lock();
    spare.push_back(std::move(buffer));
  };
  parallel_for(count, lend_buffer, kPartsAtOnce);
}

// The first `size` bytes of a buffer, which is grown to have them.
inline MutableBytes room_in(Buffer& buffer, uint64_t size) {
  if (buffer.bytes().size() < size) buffer.grow(round_up(size, kMiB));
  return buffer.bytes().first(size);
}

}  // namespace memimg
