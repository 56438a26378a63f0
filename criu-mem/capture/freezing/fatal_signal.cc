#include "criu-mem/capture/freezing/fatal_signal.h"

#include <sys/ptrace.h>

#include <array>
#include <csignal>

#include "criu-mem/capture/kernel/procfs.h"
#include "criu-mem/capture/native/native.h"

namespace memimg {
namespace {

// Raised by the thread's own instruction, which the kernel lets kill even an init.
bool is_fault(const siginfo_t& info) {
  constexpr std::array kFaults{SIGSEGV, SIGBUS, SIGILL, SIGFPE, SIGTRAP, SIGSYS};
  constexpr int kPerfEvent = 6;
  const bool is_notice = (info.si_signo == SIGBUS && info.si_code == BUS_MCEERR_AO) ||
                         (info.si_signo == SIGTRAP && info.si_code == kPerfEvent);
  return std::ranges::count(kFaults, info.si_signo) > 0 && info.si_code > 0 && !is_notice;
}

// The one that it has stopped at, or else one that it will meet as soon as it runs.
std::optional<siginfo_t> find_fault(const Stop& stop) {
  std::array<siginfo_t, 8> signals{};
  __ptrace_peeksiginfo_args own_queue{0, 0, signals.size()};
  stop.kind == Stop::Kind::kSignal
      ? trace(PTRACE_GETSIGINFO, stop.tid, 0, address_of(signals))
      : trace(PTRACE_PEEKSIGINFO, stop.tid, address_of(own_queue), address_of(signals));
  const auto* found = std::ranges::find_if(signals, is_fault);
  return found == signals.end() ? std::nullopt : std::optional(*found);
}

ProcFields status_of_thread(int tid) {
  return ProcFields(try_read_proc(tid, "status").value_or(""));
}

bool is_init(const ProcFields& status) {
  const std::vector<int> ids = status.numbers("NStgid");
  return !ids.empty() && ids.back() == 1;
}

bool has_default_action(const ProcFields& status, int signal) {
  return ((status.number("SigCgt", 16) | status.number("SigIgn", 16)) >> (signal - 1) & 1) == 0;
}

}  // namespace

bool is_fatal(const Stop& stop) {
  if (stop.kind != Stop::Kind::kSignal) return false;
  constexpr std::array kHarmless{SIGCHLD, SIGCONT, SIGURG,  SIGWINCH,
                                 SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU};
  if (std::ranges::count(kHarmless, stop.signal) > 0) return false;
  const ProcFields status = status_of_thread(stop.tid);
  return has_default_action(status, stop.signal) && (!is_init(status) || find_fault(stop));
}

bool dumps_core(const Stop& stop) {
  constexpr std::array kWithCore{SIGQUIT, SIGILL,  SIGTRAP, SIGABRT, SIGBUS,
                                 SIGFPE,  SIGSEGV, SIGSYS,  SIGXCPU, SIGXFSZ};
  return std::ranges::count(kWithCore, stop.signal) > 0 && is_fatal(stop);
}

bool is_init(int tid) { return is_init(status_of_thread(tid)); }

bool repeat_fault_of_init(const Stop& stop) {
  const std::optional<siginfo_t> fault = find_fault(stop);
  if (!fault) return true;
  const ProcFields status = status_of_thread(stop.tid);
  return !is_init(status) || !has_default_action(status, fault->si_signo) ||
         kNative.move_back_to_fault(stop.tid, *fault);
}

}  // namespace memimg
