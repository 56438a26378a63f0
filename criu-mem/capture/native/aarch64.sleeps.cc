#include "criu-mem/capture/native/aarch64.sleeps.h"

#include <elf.h>
#include <linux/audit.h>
#include <linux/futex.h>
#include <sys/ptrace.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/wait.h>

#include <array>
#include <ctime>

#include "criu-mem/capture/kernel/procfs.h"
#include "criu-mem/capture/kernel/ptrace.h"
#include "criu-mem/capture/native/restart_codes.h"
#include "criu-mem/capture/native/sleep_calls.h"
#include "images/util/bytes.h"
#include "images/util/path.h"

namespace memimg {
namespace {

using namespace std::string_view_literals;

constexpr auto kArmSleepCalls = sleep_calls_of_32_bits(/*clock_nanosleep=*/265);

// Whether a read of it waits for someone else, as one of a regular file does not.
bool is_slow_descriptor(int tid, uint64_t argument) {
  const auto descriptor = static_cast<int>(argument);
  const std::string name = read_link(proc_path(tid, fmt::format("fd/{}", descriptor))).value_or("");
  const auto info = try_read_proc(tid, fmt::format("fdinfo/{}", descriptor));
  return info && (ProcFields(*info).number("flags", 8) & O_NONBLOCK) == 0 &&
         std::ranges::any_of(std::array{"pipe:"sv, "socket:"sv, "anon_inode:[eventfd]"sv,
                                        "anon_inode:[signalfd]"sv, "anon_inode:[timerfd]"sv,
                                        "anon_inode:inotify"sv, "/dev/pts/"sv, "/dev/tty"sv},
                             [&](std::string_view kind) { return name.starts_with(kind); });
}

std::optional<int64_t> code_if(bool sleeps, int64_t code) {
  return sleeps ? std::optional(code) : std::nullopt;
}

// The general registers of a stopped thread, which may be a 32-bit one.
class GeneralRegisters {
 public:
  explicit GeneralRegisters(int tid) : tid_(tid) {
    iovec buffer{bytes_.data(), bytes_.size()};
    if (trace(PTRACE_GETREGSET, tid, NT_PRSTATUS, address_of(buffer)) == 0)
      bytes_.resize(buffer.iov_len);
  }

  bool is_32_bit() const { return bytes_.size() < kNativeBytes; }
  uint64_t at(size_t slot) const {
    return is_32_bit() ? load<uint32_t>(bytes_, slot * sizeof(uint32_t))
                       : load<uint64_t>(bytes_, slot * sizeof(uint64_t));
  }
  uint64_t call_number() const { return at(is_32_bit() ? 7 : 8); }

  bool is_at_svc() const {
    const uint64_t pc = at(pc_slot());
    uint64_t word = 0;
    trace(PTRACE_PEEKTEXT, tid_, round_down(pc, sizeof word), address_of(word));
    const uint64_t code = word >> (pc % sizeof word * 8);
    if (!is_32_bit()) return (code & 0xffe0001f) == 0xd4000001;
    return is_thumb() ? (code & 0xff00) == 0xdf00 : (code & 0xff000000) == 0xef000000;
  }

  void skip_svc(int64_t result) {
    set(0, result);
    set(pc_slot(), at(pc_slot()) + (is_thumb() ? 2 : 4));
    iovec buffer{bytes_.data(), bytes_.size()};
    trace(PTRACE_SETREGSET, tid_, NT_PRSTATUS, address_of(buffer));
  }

 private:
  static constexpr size_t kNativeBytes = 34 * sizeof(uint64_t);

  size_t pc_slot() const { return is_32_bit() ? 15 : 32; }
  bool is_thumb() const { return is_32_bit() && (at(pc_slot() + 1) & 0x20) != 0; }
  void set(size_t slot, uint64_t value) {
    is_32_bit() ? store(bytes_, slot * sizeof(uint32_t), static_cast<uint32_t>(value))
                : store(bytes_, slot * sizeof(uint64_t), value);
  }

  int tid_;
  std::string bytes_ = std::string(kNativeBytes, '\0');
};

// No register shows the restart code, so it is worked out from the arguments.
bool resumes_through_restart_syscall(const Sleep& sleep) {
  const int operation = static_cast<int>(sleep.arguments[1]) & FUTEX_CMD_MASK;
  switch (sleep.call) {
    case Sleep::Call::kClockNanosleep:
      return (sleep.arguments[1] & TIMER_ABSTIME) == 0;
    case Sleep::Call::kFutex:
      return sleep.arguments[3] != 0 && (operation == FUTEX_WAIT || operation == FUTEX_WAIT_BITSET);
    default:
      return sleep.call != Sleep::Call::kOther;
  }
}

}  // namespace

CallAbi call_abi_of(int tid) {
  return GeneralRegisters(tid).is_32_bit() ? CallAbi{AUDIT_ARCH_ARM, 0}
                                           : CallAbi{AUDIT_ARCH_AARCH64, SYS_restart_syscall};
}

std::optional<Sleep> find_sleep(int tid) {
  const GeneralRegisters registers(tid);
  const std::array arguments{registers.at(0), registers.at(1), registers.at(2), registers.at(3)};
  const uint64_t number = registers.call_number();
  const Sleep sleep = registers.is_32_bit() ? sleep_in(kArmSleepCalls, number, arguments)
                                            : sleep_in(kOwnSleepCalls, number, arguments);
  if (!resumes_through_restart_syscall(sleep) || !registers.is_at_svc()) return std::nullopt;
  return sleep;
}

void end_call(int tid, int64_t result) { GeneralRegisters(tid).skip_svc(result); }

// A sleep for a length of time is not here. Once it has been stopped, it goes on as
// restart_syscall, which is.
std::optional<int64_t> restart_code_of(int tid, uint64_t call,
                                       std::span<const uint64_t> arguments) {
  switch (call) {
    case SYS_restart_syscall:
    case SYS_ppoll:  // These two have written back the time that is left.
    case SYS_pselect6:
    case SYS_rt_sigsuspend:
      return kRestartUnlessHandled;
    case SYS_clock_nanosleep:
      return code_if((arguments[1] & TIMER_ABSTIME) != 0, kRestartUnlessHandled);
    case SYS_futex: {
      const int operation = static_cast<int>(arguments[1]) & FUTEX_CMD_MASK;
      if (arguments[3] != 0) return code_if(operation == FUTEX_WAIT_BITSET, kRestartUnlessHandled);
      return code_if(operation == FUTEX_WAIT || operation == FUTEX_WAIT_BITSET, kRestartSystem);
    }
    case SYS_wait4:
      return code_if((arguments[2] & WNOHANG) == 0, kRestartSystem);
    case SYS_waitid:
      return code_if((arguments[3] & WNOHANG) == 0, kRestartSystem);
    case SYS_recvfrom:
    case SYS_recvmsg:
      if ((arguments[call == SYS_recvfrom ? 3 : 2] & MSG_DONTWAIT) != 0) return std::nullopt;
      [[fallthrough]];
    case SYS_read:
    case SYS_readv:
    case SYS_accept:
    case SYS_accept4:
      return code_if(is_slow_descriptor(tid, arguments[0]), kRestartSystem);
    default:
      return std::nullopt;
  }
}

}  // namespace memimg
