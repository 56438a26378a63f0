#include <elf.h>
#include <linux/audit.h>
#include <sys/ptrace.h>
#include <sys/user.h>

#include "criu-mem/capture/kernel/ptrace.h"
#include "criu-mem/capture/native/idle_calls.h"
#include "criu-mem/capture/native/native.h"
#include "criu-mem/capture/native/restart_codes.h"
#include "criu-mem/capture/native/x86_64.sleeps.h"

namespace memimg {

// From x86_64.S.
extern "C" {
constexpr size_t kStubBytes = 136;
extern const std::array<char, kStubBytes> memimg_stub;
// The offsets of its blanks: rax, rdi, rsi, rdx, rcx, r10, r11, rip and the signal mask.
extern const std::array<uint8_t, 9> memimg_stub_blanks;
}

namespace {

void hide_interruption(int tid) {
  user_regs_struct registers{};
  if (trace(PTRACE_GETREGS, tid, 0, address_of(registers)) != 0 ||
      static_cast<int64_t>(registers.rax) != -EINTR || is_in_32_bit_call(tid)) {
    return;
  }
  const uint64_t call = registers.orig_rax;
  const bool unlimited =
      call == SYS_semop ||
      ((call == SYS_epoll_wait || call == SYS_epoll_pwait) &&
       static_cast<int>(registers.r10) < 0) ||
      ((call == SYS_epoll_pwait2 || call == SYS_semtimedop) && registers.r10 == 0) ||
      (call == SYS_rt_sigtimedwait && registers.rdx == 0);
  if (unlimited) repeat_call(tid);
}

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

using Words = std::array<uint64_t, sizeof(user_regs_struct) / sizeof(uint64_t)>;

user_regs_struct named(const Registers& registers) {
  Words words{};
  std::copy_n(registers.begin(), std::min(registers.size(), words.size()), words.begin());
  return std::bit_cast<user_regs_struct>(words);
}

// The registers with which the kernel would return to the thread, were it let go now.
user_regs_struct as_resumed(user_regs_struct registers) {
  constexpr uint64_t kSyscallBytes = 2;
  if (static_cast<int64_t>(registers.orig_rax) < 0) return registers;
  const auto result = static_cast<int64_t>(registers.rax);
  if (result == kRestartFromBlock ||
      (result >= kRestartUnlessHandled && result <= kRestartSystem)) {
    registers.rax = result == kRestartFromBlock ? SYS_restart_syscall : registers.orig_rax;
    registers.rip -= kSyscallBytes;
  }
  return registers;
}

void check_thread(const ProcFields& status) {
  if (status.text("x86_Thread_features").find("shstk") != std::string_view::npos)
    fail(ErrorCode::kUnsupported, "it has a shadow stack");
}

// The registers show an interrupted call, so putting them back is enough.
std::optional<WayBack> find_way_back(int /*tid*/, const Registers& /*stopped*/,
                                     const File& /*memory*/) {
  return WayBack{};
}

std::string stub_for(const Registers& stopped, Address /*stub*/, uint64_t signal_mask) {
  const user_regs_struct back = as_resumed(named(stopped));
  const auto values = std::to_array<uint64_t>({back.rax, back.rdi, back.rsi, back.rdx, back.rcx,
                                               back.r10, back.r11, back.rip, signal_mask});
  std::string code(memimg_stub.data(), memimg_stub.size());
  for (size_t i = 0; i < values.size(); ++i) store(code, memimg_stub_blanks.at(i), values[i]);
  return code;
}

Registers entering(const Registers& stopped, Address stub, const SystemCall& call) {
  user_regs_struct entry = named(stopped);
  entry.rip = stub.value();
  entry.rax = call.number;
  entry.rdi = call.arguments[0].value_or(entry.rdi);
  entry.rsi = call.arguments[1].value_or(entry.rsi);
  entry.orig_rax = -1;  // So that the kernel restarts no call.
  const auto words = std::bit_cast<Words>(entry);
  return {words.begin(), words.end()};
}

constexpr auto kLaterCalls = std::to_array<SystemCall>(
    {{"close", SYS_close, {}},
     {"rt_sigprocmask", SYS_rt_sigprocmask, {SIG_SETMASK, std::nullopt, 0, sizeof(uint64_t)}}});
constexpr Injector kInjector{.blank_stub = {memimg_stub.data(), kStubBytes},
                             .reach = std::nullopt,
                             .audit_arch = AUDIT_ARCH_X86_64,
                             .later_calls = kLaterCalls,
                             .check_thread = check_thread,
                             .can_afford_a_call = [](int /*tid*/) { return true; },
                             .find_way_back = find_way_back,
                             .stub_for = stub_for,
                             .entering = entering,
                             .result_slot = offsetof(user_regs_struct, rax) / sizeof(uint64_t)};
constexpr std::array kCallSlots{offsetof(user_regs_struct, orig_rax) / sizeof(uint64_t),
                                offsetof(user_regs_struct, rdi) / sizeof(uint64_t),
                                offsetof(user_regs_struct, rsi) / sizeof(uint64_t),
                                offsetof(user_regs_struct, rdx) / sizeof(uint64_t)};
constexpr auto kOwnSets = std::to_array<uint32_t>({NT_PRFPREG, NT_X86_XSTATE});
constexpr auto kCompatSets =
    std::to_array<uint32_t>({NT_PRFPREG, NT_PRXFPREG, NT_X86_XSTATE, NT_386_TLS});
constexpr auto kIdleCalls = idle_calls_with(SYS_epoll_wait, SYS_poll, SYS_select, SYS_pause);

}  // namespace

const Native kNative{.own = {Machine::kX86_64, kOwnSets},
                     .compat = {Machine::kI386, kCompatSets},
                     .idle_calls = kIdleCalls,
                     .call_slots = kCallSlots,
                     .hide_interruption = hide_interruption,
                     .move_back_to_fault = move_back_to,
                     .sleeps = {call_abi_of, find_sleep, repeat_call, end_call},
                     .injector = &kInjector};

}  // namespace memimg
