#pragma once

#include <atomic>
#include <memory>

#include <memimg/process.h>

#include "criu-mem/capture/kernel/ptrace.h"

namespace memimg {

class Tracer;

// A thread that has stopped for us.
struct FrozenThread {
  Stop stop;
  std::vector<RegisterSet> registers;
  std::string siginfo;  // Of the signal that is about to kill the process.
};

// A process as a freeze found it.
struct FrozenProcess {
  int pid = 0;
  std::vector<FrozenThread> threads;
  std::vector<int> unstopped = {};  // Only in a partial capture.

  bool is_zombie() const { return threads.empty() && unstopped.empty(); }
  // A thread through which /proc shows the process.
  int live_tid() const {
    return !threads.empty()     ? threads.front().stop.tid
           : !unstopped.empty() ? unstopped.front()
                                : pid;
  }
};

// A hold on a target, during which none of its threads runs. It has one owner, the operation that
// took it, and ends when that releases or destroys it. Its tracer must outlive it.
class Freeze {
 public:
  Freeze(Freeze&& other) noexcept;
  Freeze& operator=(Freeze&&) = delete;
  ~Freeze();

  // Parents come before children.
  const std::vector<FrozenProcess>& processes() const { return processes_; }
  // Becomes true when the freeze ends. Any thread may look.
  std::shared_ptr<const std::atomic<bool>> has_ended() const { return has_ended_; }

  // Throws if a process was killed while frozen, as what was read from it may be incomplete; or if
  // the tracer ended the freeze for a stall.
  void check() const;
  // Lets the target run, and returns how long it was frozen. Then throws as check() would.
  std::chrono::nanoseconds release() &&;

 private:
  friend class Tracer;
  explicit Freeze(Tracer& tracer) : tracer_(&tracer) {}

  Tracer* tracer_;  // Null once it has ended or been moved from.
  std::vector<FrozenProcess> processes_;
  std::shared_ptr<std::atomic<bool>> has_ended_ = std::make_shared<std::atomic<bool>>(false);
};

}  // namespace memimg
