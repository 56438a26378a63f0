// Thin wrappers over ptrace. All but poll_stop and the waits at the end must be called on the
// thread that attached.
#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <optional>

namespace memimg {

// Returns -1 and sets errno on failure.
long trace(int request, int tid, uintptr_t address = 0, uintptr_t data = 0);

template <typename T>
uintptr_t address_of(T& object) {
  return reinterpret_cast<uintptr_t>(&object);
}

// Why a traced thread is not running.
struct Stop {
  enum class Kind {
    kExited,
    kInterrupt,
    kJobControl,
    kSignal,  // About to be delivered.
    kSystemCall,
    kEvent,
  };

  int tid = 0;
  Kind kind = Kind::kExited;
  int signal = 0;  // For kSignal.
};

// Nothing while the thread runs. `tid` 0 means any tracee of the calling thread.
//
// The stop is looked at, never consumed: the kernel keeps a signal that we have not waited for, and
// delivers it if we die.
std::optional<Stop> poll_stop(int tid);
// The same, but waits for a stop, cancellably as in TaskThread. With no tracee left, the result is
// the exit of `tid`.
Stop await_stop(int tid);
// Consumes the stop of any tracee of the calling thread, but no exit. If we die, its signal is
// lost.
std::optional<Stop> take_any_stop();
// Collects an exited thread. A process's parent cannot wait for it until its tracer has. If we are
// that parent too, the exit status is left for the program's own wait, unless `even_our_child`.
void reap(int pid, int tid, bool even_our_child = false);

// Spins briefly, then sleeps between tries. False if `done` was still false at `deadline()`.
bool wait_until(const std::function<bool()>& done,
                const std::function<std::chrono::steady_clock::time_point()>& deadline);
void wait_until(const std::function<bool()>& done);

// Waits for a tracer, a thread of ours that has been joined, to let go of its tracees. The kernel
// does that a moment after it lets join() return.
void await_end_of_tracing(int own_tid);

}  // namespace memimg
