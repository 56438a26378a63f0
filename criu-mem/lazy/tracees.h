#pragma once

#include <sys/ptrace.h>

#include <set>
#include <span>
#include <vector>

#include "criu-mem/capture/freezing/sleep_guard.h"

namespace memimg {

// The threads of one process whose system calls the calling thread traces. Destroying this readies
// them to run on as if they had never been traced, which they do when the calling thread exits.
//
// If the daemon and its guardian die together, the kernel's kill switch spares the first process of
// a pid namespace. So the tracer's death kills that one, through its first thread. The guardian is
// traced too, and stops at its exit with the userfaultfd still open until that has happened.
class Tracees {
 public:
  // Any of these three events may report a new thread.
  static constexpr int kOptions =
      PTRACE_O_TRACESYSGOOD | PTRACE_O_TRACECLONE | PTRACE_O_TRACEFORK | PTRACE_O_TRACEVFORK;

  // Call it before seizing any thread. `guardian` may be 0.
  Tracees(int pid, int guardian);
  Tracees(const Tracees&) = delete;
  Tracees& operator=(const Tracees&) = delete;
  ~Tracees();

  // Takes over the threads, which were seized with kOptions and are at these stops.
  void adopt(std::span<const Stop> stops);
  // Whether the tracer's death kills the process through this thread, which must then not exit.
  bool kills_through(int tid) const { return is_init_ && tid == pid_; }

  // Waits, cancellably, for a thread to stop or exit. False once the process has ended.
  bool await_news();
  // Every stop that has not been taken before, so that no busy thread hides another.
  std::vector<Stop> take_stops();
  // Takes the `result` of the call at whose exit a thread has stopped, before it is resumed.
  static void note_result(int tid, int64_t result);
  // Lets a thread run to its next system call or signal. One that is not resumed runs on when the
  // tracer exits.
  void resume(const Stop& stop);
  // Takes a stop at a signal that will kill the process when this is destroyed. Untraced, it would
  // be dead by now, so no thread runs any more.
  void hold_for_crash(const Stop& stop);

 private:
  void disarm();
  void detach_with_signal(const Stop& stop) const;
  void deliver_crash(const Stop& crash) const;
  void hide_wakening(const Stop& stop);

  const int pid_;
  const int guardian_;
  const bool is_init_;
  std::set<int> known_;  // The threads that have stopped at least once.
  std::optional<Stop> crash_;
  SleepGuard sleep_guard_;
};

}  // namespace memimg
