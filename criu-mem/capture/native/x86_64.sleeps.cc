#include "criu-mem/capture/native/x86_64.sleeps.h"

#include <linux/audit.h>
#include <sys/ptrace.h>
#include <sys/user.h>

#include "criu-mem/capture/kernel/ptrace.h"
#include "criu-mem/capture/native/restart_codes.h"
#include "criu-mem/capture/native/sleep_calls.h"

namespace memimg {

bool is_in_32_bit_call(int tid) {
  constexpr uint64_t kNativeCodeSegment = 0x33;
  uint64_t segment = 0;
  trace(PTRACE_PEEKUSER, tid, offsetof(user_regs_struct, cs), address_of(segment));
  __ptrace_syscall_info info{};  // Since Linux 5.3.
  trace(PTRACE_GET_SYSCALL_INFO, tid, sizeof info, address_of(info));
  return segment != kNativeCodeSegment || info.arch == AUDIT_ARCH_I386;
}

CallAbi call_abi_of(int tid) {
  return is_in_32_bit_call(tid) ? CallAbi{AUDIT_ARCH_I386, 0}
                                : CallAbi{AUDIT_ARCH_X86_64, SYS_restart_syscall};
}

std::optional<Sleep> find_sleep(int tid) {
  user_regs_struct registers{};
  trace(PTRACE_GETREGS, tid, 0, address_of(registers));
  const auto code = static_cast<int32_t>(registers.rax);
  const uint64_t number = registers.orig_rax;
  if (static_cast<int32_t>(number) < 0 ||
      (code != kRestartFromBlock && code != kRestartUnlessHandled)) {
    return std::nullopt;
  }
  static constexpr auto kI386Calls = sleep_calls_of_32_bits(/*clock_nanosleep=*/267);
  const auto low = [](uint64_t word) -> uint64_t { return word & UINT32_MAX; };
  const Sleep sleep = is_in_32_bit_call(tid)
                          ? sleep_in(kI386Calls, number,
                                     {low(registers.rbx), low(registers.rcx), low(registers.rdx),
                                      low(registers.rsi)})
                          : sleep_in(kOwnSleepCalls, number,
                                     {registers.rdi, registers.rsi, registers.rdx, registers.r10});
  // A known call with the other code may be one that repeat_call has yet to take effect on.
  if (sleep.call == Sleep::Call::kOther && code != kRestartFromBlock) return std::nullopt;
  return sleep;
}

void repeat_call(int tid) { end_call(tid, kRestartUnlessHandled); }

void end_call(int tid, int64_t result) {
  trace(PTRACE_POKEUSER, tid, offsetof(user_regs_struct, rax), result);
}

}  // namespace memimg
