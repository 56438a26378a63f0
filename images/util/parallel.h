// Moving memory in batches, on all cores.
#pragma once

#include <atomic>
#include <condition_variable>
#include <functional>
#include <mutex>
#include <span>
#include <vector>

#include <memimg/progress.h>

#include "images/util/bytes.h"
#include "images/util/range_set.h"

namespace memimg {

// Large enough to hide system calls, small enough to stay in a core's own cache.
inline constexpr uint64_t kBatchBytes = 512 * kKiB;

// How many threads are worth having at work at once.
size_t worker_limit();

// Calls `work` for 0 to count-1, starting them in order. After the first exception no more start,
// and it is rethrown here.
void parallel_for(size_t count, const std::function<void(size_t)>& work);
// The same for work that mostly waits, as on a network: on that many threads, whatever the cores.
void parallel_for(size_t count, const std::function<void(size_t)>& work, size_t workers);

// A scope in which the workers that this thread starts offer their cores after each item. It is for
// work beside a running target, whose threads would otherwise wait out our time slices.
class ScopedYield {
 public:
  explicit ScopedYield(bool wanted = true);
  ScopedYield(const ScopedYield&) = delete;
  ScopedYield& operator=(const ScopedYield&) = delete;
  ~ScopedYield();

 private:
  bool before_;
};

// A gate that lets the items of a parallel_for through one section in their order.
class Turnstile {
 public:
  // One item's place in the queue. Leaving unused, as by an exception, gives up the turn and
  // cancels all later ones.
  class Ticket {
   public:
    Ticket(Turnstile& turnstile, size_t index) : turnstile_(turnstile), index_(index) {}
    Ticket(const Ticket&) = delete;
    Ticket& operator=(const Ticket&) = delete;
    ~Ticket();

    void pass(const std::function<void()>& section);

   private:
    Turnstile& turnstile_;
    size_t index_;
    bool used_ = false;
  };

 private:
  void advance(size_t next);

  std::atomic<size_t> next_ = 0;
  std::mutex mutex_;
  std::condition_variable advanced_;
};

// For a wait, which has no progress to tell. Throws kCancelled if the callback asks.
void check_cancelled(const Progress& progress);

// The sum of many threads' work, for a Progress callback.
class Meter {
 public:
  Meter(Progress progress, uint64_t total) : progress_(std::move(progress)), total_(total) {}

  // Throws kCancelled if the callback asks.
  void add(uint64_t bytes);

 private:
  Progress progress_;
  uint64_t total_;
  uint64_t done_ = 0;
  std::mutex mutex_;
};

// Ranges whose bytes lie back to back in one buffer.
struct Batch {
  size_t index = 0;
  std::span<const Range> ranges;
  MutableBytes buffer;

  // Calls visit(range, its bytes).
  template <typename Visit>
  void for_each_range(const Visit& visit) const {
    size_t offset = 0;
    for (const Range& range : ranges) {
      visit(range, buffer.subspan(offset, range.size()));
      offset += range.size();
    }
  }
  std::vector<Address> page_addresses(uint64_t page_size) const;
};

// Cuts `ranges` into batches and calls `work` for each in parallel, with a buffer to fill.
void for_each_batch(const RangeSet& ranges, const std::function<void(const Batch&)>& work,
                    uint64_t batch_bytes = kBatchBytes);

}  // namespace memimg
