#pragma once

#include <atomic>
#include <map>
#include <set>

#include <memimg/snapshot.h>

#include "criu-mem/capture/freezing/freeze.h"
#include "criu-mem/capture/freezing/sleep_guard.h"
#include "criu-mem/capture/kernel/task_thread.h"
#include "images/util/pulse.h"

namespace memimg {

// Throws unless `pid` names a running user process. Returns its process id, if it is a thread's.
int check_target(int pid);

// How long a step of a capture may take: the timeout, but not less than a busy machine needs.
inline std::chrono::nanoseconds patience_of(const CaptureOptions& options) {
  return std::max(options.timeout, std::chrono::milliseconds(200));
}

// The ptrace attachment to a target, from which freezes are taken.
//
// It attaches from a thread of its own. Only the tracer's exit detaches a thread that would not
// stop, and that exit, whether by our destructor or by SIGKILL, lets every tracee run on.
//
// That thread also ends a freeze in which the work of `pulse` has stalled, as on a filesystem that
// the target itself serves. Every use of that freeze then throws kBusy.
class Tracer {
 public:
  // With kUntilFatalSignal the root stays attached between freezes, and its signals are passed on.
  enum class Attachment { kWhileFrozen, kUntilFatalSignal };

  Tracer(int pid, const CaptureOptions& options, Attachment attachment = Attachment::kWhileFrozen,
         std::shared_ptr<Pulse> pulse = nullptr);
  Tracer(const Tracer&) = delete;
  Tracer& operator=(const Tracer&) = delete;
  ~Tracer();

  // One at a time. After a failure, destroy the tracer.
  [[nodiscard]] Freeze freeze();
  // Throws if the freeze was ended for a stall. Cheap, and for any thread.
  void check_not_given_up() const;

  // Stops each of these threads of a running process, and lets it go at once: a system call that
  // one was in has then ended. False if that is not certain.
  bool outwait_system_calls(int pid, const std::vector<int>& tids);

  // After a failed freeze: the threads that had not stopped, each with its process.
  std::map<int, int> stuck_threads();
  // Throws as freeze() would if one of those still does not stop, but troubles no other thread.
  void check_can_stop(const std::map<int, int>& threads);

  // Runs `work` where it may call ptrace.
  void run(const std::function<void()>& work);

  // These two are for `work`. The first frees a thread of process `pid` from its seccomp filters.
  // It must be at the entry stop of a system call, and be moved on only to the exit stop. Whatever
  // then fails, the tracer does not let it go without them. The second is false if it is not
  // stopped.
  void suspend_seccomp(int pid, int tid);
  bool restore_seccomp(int pid, int tid);

  std::chrono::nanoseconds patience() const { return patience_of(options_); }

  // The signal that the root will die of when the tracer ends, or 0. A freeze is then partial if
  // it has to be.
  int fatal_signal() const { return fatal_signal_; }

 private:
  friend class Freeze;

  // A thread that we have asked to stop and no longer wait for. It is let go as soon as it does.
  struct Straggler {
    int pid;
    std::chrono::steady_clock::time_point asked_at;
  };

  // For Freeze.
  void check_still_frozen();
  std::chrono::nanoseconds release();
  void abandon_freeze();

  std::optional<std::chrono::nanoseconds> attend_to_tracees();
  bool stays_attached_to(int pid) const;
  int ptrace_options_for(int pid) const;
  bool seize(int tid, int options);
  bool attach_to(int pid, int tid);
  void let_all_go();
  void pass_on_stops();
  void let_stragglers_go();
  void hold_to_the_end(const Stop& stop);
  bool hold_if_fatal(const Stop& stop);
  void freeze_process(FrozenProcess& process);
  std::vector<int> interrupt_new_threads(const FrozenProcess& process, std::vector<int>& seen);
  void await_stops(FrozenProcess& process, std::vector<int> running);
  void let_go(int pid, const Stop& stop);
  void reap_the_dying();
  std::optional<int> first_killed() const;

  int pid_;
  CaptureOptions options_;
  Attachment attachment_;
  std::shared_ptr<Pulse> pulse_;
  std::atomic<bool> given_up_ = false;
  std::atomic<int> seizing_ = 0;  // The thread that is being attached to, or 0.
  std::vector<FrozenProcess> frozen_;
  std::map<int, Straggler> stragglers_;
  std::map<int, int> dying_;  // Attached threads that are on their way out, each with its process.
  std::optional<std::chrono::steady_clock::time_point> frozen_since_;
  std::atomic<int> fatal_signal_ = 0;
  FrozenThread faulting_;  // As it was at that signal.
  std::set<int> held_;
  std::set<int> unfiltered_;  // Threads whose seccomp filters are suspended.
  SleepGuard sleep_guard_;

  int own_tid_ = 0;
  TaskThread thread_;
};

}  // namespace memimg
