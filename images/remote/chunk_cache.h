#pragma once

#include <condition_variable>
#include <deque>
#include <thread>

#include "images/remote/remote_level.h"

namespace memimg {

// The plain chunks that were fetched last, and the threads that fetch them. It is in memory, so no
// secret reaches a disk, and the oldest chunk makes way for a new one. Thread-safe.
class ChunkCache {
 public:
  static constexpr uint64_t kBytes = 40 * kMiB;
  static constexpr uint64_t kLongestRequest = 4 * kMiB;
  using LevelPointer = std::shared_ptr<const RemoteLevel>;

  ChunkCache() = default;
  ChunkCache(const ChunkCache&) = delete;
  ChunkCache& operator=(const ChunkCache&) = delete;
  ~ChunkCache();

  // Turns true when the cache goes. Its repositories should then give up their requests.
  std::function<bool()> is_closing() const;

  // Starts to fetch these offsets of a level's body, as far as there is room.
  void expect(const LevelPointer& level, const RangeSet& offsets);
  // Returns how many of the chunks nobody had read since they were fetched.
  size_t read(const LevelPointer& level, uint64_t offset, MutableBytes out);
  // Counts such chunks for all readers: a clock that runs as the cache turns over.
  uint64_t first_reads() const { return first_reads_; }

  // Waits until no thread of its own is left.
  void settle();

 private:
  struct Slot {
    LevelPointer level;
    uint64_t chunk = 0;
    std::unique_ptr<std::byte[]> bytes;
    bool is_done = false;
    bool is_awaited = false;
    bool was_read = false;
    std::exception_ptr failure;
  };
  using SlotPointer = std::shared_ptr<Slot>;
  // One request: ascending chunks of one part, with small gaps.
  using Job = std::vector<SlotPointer>;
  enum class Need { kNow, kSoon };

  // These need mutex_.
  std::vector<SlotPointer> request(const LevelPointer& level, const RangeSet& offsets, Need need);
  SlotPointer add_slot(const LevelPointer& level, uint64_t chunk, Need need);
  void submit(Job job, Need need);
  void forget(const SlotPointer& slot);
  void finish(Slot& slot);

  void work();
  void run(Job job);
  // Returns the slots whose bytes were wrong.
  Job try_job(const Job& job);

  std::shared_ptr<std::atomic<bool>> closing_ = std::make_shared<std::atomic<bool>>(false);
  std::atomic<uint64_t> first_reads_ = 0;
  std::mutex mutex_;  // Guards what follows, and all of a slot but its bytes.
  std::condition_variable arrived_;
  std::condition_variable queued_;
  std::map<std::pair<const RemoteLevel*, uint64_t>, SlotPointer> slots_;
  std::deque<SlotPointer> by_age_;
  std::deque<Job> jobs_;
  size_t idle_threads_ = 0;
  int settlers_ = 0;
  std::vector<std::jthread> threads_;
};

}  // namespace memimg
