// What differs between the processors that we capture on. Each has one file in this folder, named
// as CMake names the processor, and the build takes that of its host. unsupported.cc serves the
// rest.
#pragma once

#include <array>
#include <csignal>
#include <span>

#include <memimg/process.h>

#include "criu-mem/capture/kernel/procfs.h"

namespace memimg {

// The general register set, in words.
using Registers = std::vector<uint64_t>;

// A system call, with those of its arguments that are known beforehand.
struct SystemCall {
  std::string_view name;
  uint32_t number;
  std::array<std::optional<uint64_t>, 6> arguments;
};

// How a borrowed thread gets back to the stop that it was in.
struct WayBack {
  // If empty, it is stopped again and given its old registers. Otherwise it gets these at the exit
  // of the stub's third call, and the kernel makes the old ones of them on its way to the stop.
  Registers at_third_exit;
};

// The processor's part of injection.h.
struct Injector {
  std::string_view blank_stub;              // Its first instruction makes a system call.
  std::optional<uint64_t> reach;            // Of its jump back, in bytes, if that has a limit.
  uint32_t audit_arch;                      // As a seccomp filter sees the stub's calls.
  std::span<const SystemCall> later_calls;  // All that the stub makes after its first.
  // Throws kUnsupported, saying why, if a thread with this /proc status must not run the stub.
  void (*check_thread)(const ProcFields& status);
  // Whether a system call would leave this stopped thread's other registers alone. On its tracer's
  // thread.
  bool (*can_afford_a_call)(int tid);
  // Nothing if a thread that is stopped like this cannot be put back. It may read `memory`.
  std::optional<WayBack> (*find_way_back)(int tid, const Registers& stopped, const File& memory);
  // Code for `stub` that makes the system call that it is entered for, closes the descriptor that
  // this returns, sets the signal mask, and goes on as a thread that was stopped with `stopped`
  // would.
  std::string (*stub_for)(const Registers& stopped, Address stub, uint64_t signal_mask);
  // The registers with which to enter it at `stub`, for a `call` with up to two arguments.
  Registers (*entering)(const Registers& stopped, Address stub, const SystemCall& call);
  size_t result_slot;  // Of a system call.
};

// A system call that a stop has cut short, and that the kernel may resume through restart_syscall.
struct Sleep {
  enum class Call { kNanosleep, kClockNanosleep, kPoll, kFutex, kOther };

  Call call;
  std::array<uint64_t, 4> arguments;
  size_t timespec_bytes;

  bool operator==(const Sleep&) const = default;
};

// How a seccomp filter sees the calls of a thread.
struct CallAbi {
  uint32_t audit_arch;
  uint32_t restart_syscall;
};

// The processor's part of sleep_guard.h. Each function takes a stopped thread, on its tracer's
// thread.
struct Sleeps {
  CallAbi (*abi_of)(int tid);
  std::optional<Sleep> (*find)(int tid);
  // Has the thread make the call again, unless a signal handler runs first. Null if the processor
  // cannot.
  void (*repeat)(int tid);
  // Has the call return `result`.
  void (*end)(int tid, int64_t result);
};

// A kind of process that runs here.
struct Personality {
  Machine machine;
  std::span<const uint32_t> register_sets;  // That a core has a note for, besides the general one.
};

// All that capture needs to know of the processor that it runs on.
struct Native {
  Personality own;
  Personality compat;  // 32-bit.
  // The system calls in which a thread sleeps without a pin that anything writes through.
  std::span<const long> idle_calls;
  // In the general register set of a thread that is stopped in a call that will restart: the call's
  // number, and its first three arguments.
  std::array<size_t, 4> call_slots;

  // These two are for a stopped thread, on its tracer's thread.

  // The kernel fails a few calls with EINTR after any stop. Those that were waiting without a time
  // limit are made to restart instead, which no program can tell from never having been stopped.
  void (*hide_interruption)(int tid);
  // Leaves the thread such that it will have this fault again. False if that cannot be done.
  bool (*move_back_to_fault)(int tid, const siginfo_t& fault);
  Sleeps sleeps;
  const Injector* injector;  // Null if there is no stub.
};

// Its own machine is kUnknown on a processor that we cannot capture on.
extern const Native kNative;

}  // namespace memimg
