#pragma once

#include <atomic>
#include <chrono>
#include <ctime>

namespace memimg {

// Signs of life from the threads of one operation, by which another thread tells slow from stuck.
// A sign is a finished read, write or batch, or time spent computing.
class Pulse {
 public:
  // While one exists, this thread and the workers that it starts are at work for `pulse`, which
  // may be null.
  class Scope {
   public:
    explicit Scope(Pulse* pulse);
    Scope(const Scope&) = delete;
    Scope& operator=(const Scope&) = delete;
    ~Scope();

   private:
    Pulse* outer_;
  };

  // What this thread is at work for, or null.
  static Pulse* current();
  static void beat();

  // For the one thread that watches: whether there has been work with no sign for `patience`. Call
  // it at least every `patience / kChecks`. It counts those periods and not the clock, so a pause
  // of the whole program or machine is no stall.
  bool has_stalled(std::chrono::nanoseconds patience);
  static constexpr int kChecks = 8;

 private:
  std::atomic<uint64_t> beats_ = 0;
  std::atomic<int> threads_ = 0;
  std::atomic<clockid_t> first_thread_clock_ = 0;

  // The watcher's.
  std::chrono::steady_clock::time_point next_check_;
  uint64_t beats_seen_ = 0;
  std::chrono::nanoseconds computing_seen_{};
  int silent_checks_ = 0;
};

}  // namespace memimg
