#include "criu-mem/capture/freezing/sleep_guard.h"

#include <linux/futex.h>
#include <linux/seccomp.h>
#include <sys/ptrace.h>

#include <ctime>

#include "criu-mem/capture/freezing/seccomp.h"

namespace memimg {
namespace {

bool filters_allow_restart(int tid, const ProcFields& status) {
  // Strict mode allows no call that would need it.
  if (status.number("Seccomp") != SECCOMP_MODE_FILTER) return true;
  try {
    const SeccompFilters filters = read_seccomp_filters(tid, status);
    const CallAbi abi = kNative.sleeps.abi_of(tid);
    return fate_of(filters, abi.audit_arch, {"restart_syscall", abi.restart_syscall, {}}) ==
           CallFate::kCarriedOut;
  } catch (const Error&) {
    return false;  // The filters would do harm, or we may not read them.
  }
}

// Nothing if the timespec cannot be read, or is too long ever to pass.
std::optional<std::chrono::nanoseconds> peek_timespec(int tid, uint64_t address, size_t bytes) {
  std::array<uint64_t, 2> words{};
  for (size_t i = 0; i < bytes / sizeof(uint64_t); ++i) {
    if (trace(PTRACE_PEEKDATA, tid, address + i * sizeof(uint64_t), address_of(words.at(i))) != 0)
      return std::nullopt;
  }
  if (bytes == sizeof(uint64_t)) words = {words[0] & UINT32_MAX, words[0] >> 32};
  if (words[0] > INT32_MAX) return std::nullopt;
  return std::chrono::seconds(words[0]) + std::chrono::nanoseconds(words[1] & UINT32_MAX);
}

// How long the call would sleep if it were made again. Nothing if making it again would keep its
// deadline, or if it does not count real time.
std::optional<std::chrono::nanoseconds> length_begun_anew(int tid, const Sleep& sleep) {
  const auto& arguments = sleep.arguments;
  const auto length_at = [&](uint64_t request, uint64_t remainder) {
    return request == remainder ? std::nullopt : peek_timespec(tid, request, sleep.timespec_bytes);
  };
  switch (sleep.call) {
    case Sleep::Call::kPoll:
      if (static_cast<int>(arguments[2]) < 0) return std::nullopt;
      return std::chrono::milliseconds(static_cast<int>(arguments[2]));
    case Sleep::Call::kFutex:
      if ((static_cast<int>(arguments[1]) & FUTEX_CMD_MASK) != FUTEX_WAIT) return std::nullopt;
      return length_at(arguments[3], 0);
    case Sleep::Call::kNanosleep:
      return length_at(arguments[0], arguments[1]);
    case Sleep::Call::kClockNanosleep: {
      const auto clock = static_cast<int>(arguments[0]);
      const bool counts_work = clock < 0 || clock == CLOCK_PROCESS_CPUTIME_ID;
      if (counts_work || (arguments[1] & TIMER_ABSTIME) != 0) return std::nullopt;
      return length_at(arguments[2], arguments[3]);
    }
    case Sleep::Call::kOther:
      break;
  }
  return std::nullopt;
}

}  // namespace

bool may_call_restart_syscall(int tid) {
  return filters_allow_restart(tid, ProcFields(try_read_proc(tid, "status").value_or("")));
}

void SleepGuard::protect(const Stop& stop) {
  // A signal that the thread ignores stops it only because it is traced. A stop for job control
  // is not our doing.
  if (stop.kind != Stop::Kind::kInterrupt && stop.kind != Stop::Kind::kSignal) return;
  const int tid = stop.tid;
  const std::optional<Sleep> sleep = kNative.sleeps.find(tid);
  if (!sleep) return;
  const ProcFields status(try_read_proc(tid, "status").value_or(""));
  if (filters_allow_restart(tid, status)) return;
  if (kNative.sleeps.repeat == nullptr) {
    kNative.sleeps.end(tid, -EINTR);
  } else if (has_lasted_its_length(tid, *sleep, status.number("voluntary_ctxt_switches"))) {
    kNative.sleeps.end(tid, sleep->call == Sleep::Call::kFutex ? -ETIMEDOUT : 0);
  } else {
    kNative.sleeps.repeat(tid);
  }
}

bool SleepGuard::has_lasted_its_length(int tid, const Sleep& sleep, uint64_t switches) {
  // A thread that is still in the same call has gone back to sleep once, and then stopped.
  constexpr uint64_t kSwitchesInOneCall = 2;
  const auto now = std::chrono::steady_clock::now();
  const auto earlier = repeated_.extract(tid);
  const auto length = length_begun_anew(tid, sleep);
  if (!length) return false;
  const bool is_same_call = earlier && earlier.mapped().sleep == sleep &&
                            earlier.mapped().length == *length &&
                            switches - earlier.mapped().switches <= kSwitchesInOneCall;
  const auto since = is_same_call ? earlier.mapped().since : now;
  if (is_same_call && now - since >= *length) return true;
  repeated_.emplace(tid, Repeated{sleep, *length, since, switches});
  return false;
}

}  // namespace memimg
