#pragma once

#include <mutex>
#include <thread>

#include "criu-mem/lazy/page_workers.h"
#include "criu-mem/model/parking.h"

namespace memimg {

// Traces the system calls of one process while it is restored lazily, and holds each until the
// pages that it could move, drop or copy are in place. It has a thread of its own, because only a
// tracer's exit lets go of sleeping threads without waking them. Thread-safe.
class CallTracer {
 public:
  struct Subject {
    int pid = 0;  // As we see it.
    const ProcessRecord* image = nullptr;
    Parking parking;
    std::weak_ptr<LazyMemory> memory;
    int guardian = 0;  // Its pid, or 0.
  };

  CallTracer() = default;
  CallTracer(const CallTracer&) = delete;
  CallTracer& operator=(const CallTracer&) = delete;
  ~CallTracer() { finish(); }

  // Unparks the process as soon as CRIU lets go of it, and traces it. `workers` serve its memory,
  // hear of a failure, and must last until finish(). Does nothing after let_go().
  void start(Subject subject, PageWorkers& workers);
  // Whether it has started, and another tracer could still come first and see the process parked.
  bool is_seizing() const { return is_seizing_; }
  // Has the tracer detach, without waiting for that. The process must have been killed, or its
  // userfaultfd closed with nothing owed.
  void let_go();
  // The same, and waits.
  void finish();

 private:
  std::mutex mutex_;
  bool is_over_ = false;
  std::thread thread_;
  std::atomic<bool> is_seizing_ = false;
  std::atomic<int> own_tid_ = 0;
};

}  // namespace memimg
