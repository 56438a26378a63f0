// Keeping a stop from harming a sleeping thread that is under seccomp.
//
// After any ptrace stop the kernel resumes nanosleep, poll and a timed futex wait through
// restart_syscall. That call goes through the thread's seccomp filters like any other, and a list
// of the calls that a program makes by itself lacks it.
#pragma once

#include <chrono>
#include <map>

#include "criu-mem/capture/kernel/ptrace.h"
#include "criu-mem/capture/native/native.h"

namespace memimg {

// Whether the filters of a stopped thread are known to allow restart_syscall. Call it on the
// thread's tracer.
bool may_call_restart_syscall(int tid);

// Has sleeping threads go on without restart_syscall, unless their filters are known to allow it.
// A tracer has one guard, and uses it on its own thread.
//
// The thread makes its original call again. That is exact if the call has no time limit, has a
// deadline, or has been told the time that is left. Any other sleep begins anew, so the guard ends
// it at a later stop, once it has lasted its length. Where the processor cannot repeat a call, the
// call returns EINTR.
class SleepGuard {
 public:
  // Call this as soon as a stop is seen: until then, the tracer's death could kill the thread.
  void protect(const Stop& stop);

 private:
  // A sleep that was begun anew, and may still be going on.
  struct Repeated {
    Sleep sleep;
    std::chrono::nanoseconds length;
    std::chrono::steady_clock::time_point since;  // Its first stop.
    uint64_t switches;  // The thread's voluntary context switches, at its latest stop.
  };

  bool has_lasted_its_length(int tid, const Sleep& sleep, uint64_t switches);

  std::map<int, Repeated> repeated_;
};

}  // namespace memimg
