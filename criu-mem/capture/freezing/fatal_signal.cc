#include "criu-mem/capture/freezing/fatal_signal.h"

#include <sys/ptrace.h>
#include <sys/user.h>

#include <array>
#include <csignal>

#include "criu-mem/capture/kernel/procfs.h"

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

#if defined(__x86_64__)

// How far the thread is past the instruction, or nothing if running that again would not do.
std::optional<uint64_t> bytes_past(int tid, const siginfo_t& fault,
                                   const user_regs_struct& registers) {
  if (fault.si_signo == SIGSYS) return 2;
  if (fault.si_signo == SIGTRAP) {
    const auto code_before = [&](uint64_t distance) {
      const uint64_t address = registers.rip - distance;
      uint64_t word = 0;
      trace(PTRACE_PEEKTEXT, tid, round_down(address, sizeof word), address_of(word));
      return static_cast<uint8_t>(word >> (address % sizeof word * 8));
    };
    if (fault.si_code == SI_KERNEL && code_before(1) == 0xcc) return 1;   // int3
    if (fault.si_code == SI_KERNEL && code_before(2) == 0xcd) return 2;   // int $3
    if (fault.si_code == TRAP_BRKPT && code_before(1) == 0xf1) return 1;  // int1
    return std::nullopt;
  }
  // The processor sets this flag at an instruction that it can restart. The kernel gives the same
  // code for `into`, and for a signal that it could not deliver.
  constexpr uint64_t kResumeFlag = 1 << 16;
  if (fault.si_code == SI_KERNEL && !(registers.eflags & kResumeFlag)) return std::nullopt;
  return 0;
}

bool move_back_to(int tid, const siginfo_t& fault) {
  user_regs_struct registers{};
  trace(PTRACE_GETREGS, tid, 0, address_of(registers));
  const auto distance = bytes_past(tid, fault, registers);
  if (distance > 0U)
    trace(PTRACE_POKEUSER, tid, offsetof(user_regs_struct, rip), registers.rip - *distance);
  return distance.has_value();
}

#else

// An exception leaves the pc at its instruction, a breakpoint's too, unless it is a system call.
bool move_back_to(int /*tid*/, const siginfo_t& fault) {
  return fault.si_signo != SIGSYS && fault.si_code != SI_KERNEL &&
         !(fault.si_signo == SIGSEGV && fault.si_code == SEGV_MTEAERR);
}

#endif

}  // namespace

bool is_fatal(const Stop& stop) {
  if (stop.kind != Stop::Kind::kSignal) return false;
  constexpr std::array kHarmless{SIGCHLD, SIGCONT, SIGURG,  SIGWINCH,
                                 SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU};
  if (std::ranges::count(kHarmless, stop.signal) > 0) return false;
  const ProcFields status = status_of_thread(stop.tid);
  return has_default_action(status, stop.signal) && (!is_init(status) || find_fault(stop));
}

bool repeat_fault_of_init(const Stop& stop) {
  const std::optional<siginfo_t> fault = find_fault(stop);
  if (!fault) return true;
  const ProcFields status = status_of_thread(stop.tid);
  return !is_init(status) || !has_default_action(status, fault->si_signo) ||
         move_back_to(stop.tid, *fault);
}

}  // namespace memimg
