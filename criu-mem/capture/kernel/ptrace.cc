#include "criu-mem/capture/kernel/ptrace.h"

#include <elf.h>
#include <sched.h>
#include <sys/ptrace.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/user.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <thread>

#include "criu-mem/capture/kernel/procfs.h"
#include "criu-mem/model/machine.h"
#include "images/util/bytes.h"

namespace memimg {
namespace {

using namespace std::chrono_literals;

#if defined(__x86_64__)
constexpr auto kNativeSets = std::to_array<uint32_t>({NT_PRFPREG, NT_X86_XSTATE});
constexpr auto kCompatSets =
    std::to_array<uint32_t>({NT_PRFPREG, NT_PRXFPREG, NT_X86_XSTATE, NT_386_TLS});
constexpr Machine kNative = Machine::kX86_64;
constexpr Machine kCompat = Machine::kI386;
#elif defined(__aarch64__)
constexpr auto kNativeSets =
    std::to_array<uint32_t>({NT_PRFPREG, NT_ARM_TLS, NT_ARM_SYSTEM_CALL, NT_ARM_SVE,
                             NT_ARM_PAC_MASK, NT_ARM_TAGGED_ADDR_CTRL});
constexpr auto kCompatSets = std::to_array<uint32_t>({NT_ARM_VFP});
constexpr Machine kNative = Machine::kAarch64;
constexpr Machine kCompat = Machine::kArm;
#else
#error "memimg captures processes on x86-64 and aarch64 only"
#endif

void add_register_set(int tid, uint32_t note_type, std::vector<RegisterSet>& sets) {
  std::array<char, 16 * kKiB> contents;
  iovec buffer{contents.data(), contents.size()};
  if (trace(PTRACE_GETREGSET, tid, note_type, address_of(buffer)) == 0) {
    sets.push_back({note_type, {contents.data(), buffer.iov_len}});
  }
}

}  // namespace

long trace(int request, int tid, uintptr_t address, uintptr_t data) {
  return syscall(SYS_ptrace, request, tid, address, data);
}

std::optional<Stop> poll_stop(int tid) {
  siginfo_t info{};
  const int flags = WEXITED | WNOHANG | WNOWAIT | __WALL;
  if ((tid == 0 ? waitid(P_ALL, 0, &info, flags | __WNOTHREAD)
                : waitid(P_PID, tid, &info, flags)) != 0) {
    return tid == 0 ? std::nullopt : std::optional(Stop{tid});
  }
  if (info.si_pid == 0) return std::nullopt;
  if (info.si_code != CLD_TRAPPED) return Stop{info.si_pid};
  const int signal = info.si_status & 0xff;
  const int event = info.si_status >> 8;
  if (event == PTRACE_EVENT_STOP) {
    return Stop{info.si_pid, signal == SIGTRAP ? Stop::Kind::kInterrupt : Stop::Kind::kJobControl};
  }
  if (event != 0) return Stop{info.si_pid, Stop::Kind::kEvent};
  if (signal == (SIGTRAP | 0x80)) return Stop{info.si_pid, Stop::Kind::kSystemCall};
  return Stop{info.si_pid, Stop::Kind::kSignal, signal};
}

void reap(int pid, int tid, bool even_our_child) {
  siginfo_t info{};
  if (tid != pid || even_our_child || stat_of(pid).parent() != getpid())
    waitid(P_PID, tid, &info, WEXITED | WNOHANG | __WALL);
}

bool wait_until(const std::function<bool()>& done,
                const std::function<std::chrono::steady_clock::time_point()>& deadline) {
  // Yielding would hand the core to a busy neighbour for a whole time slice; a sleeper gets it
  // back.
  constexpr auto kSpin = 30us;
  const auto start = std::chrono::steady_clock::now();
  while (!done()) {
    const auto now = std::chrono::steady_clock::now();
    if (now > deadline()) return false;
    if (now - start > kSpin)
      std::this_thread::sleep_for(std::min<std::chrono::nanoseconds>((now - start) / 4, 2ms));
  }
  return true;
}

std::vector<RegisterSet> read_registers(int tid) {
  std::vector<RegisterSet> sets;
  add_register_set(tid, NT_PRSTATUS, sets);
  if (sets.empty()) return sets;
  const auto others =
      machine_of(sets) == kNative ? std::span<const uint32_t>(kNativeSets) : kCompatSets;
  for (const uint32_t note_type : others) add_register_set(tid, note_type, sets);
  return sets;
}

Machine machine_of(const std::vector<RegisterSet>& registers) {
  return registers.front().contents.size() == sizeof(user_regs_struct) ? kNative : kCompat;
}

Machine machine_of_auxv(std::string_view auxv) {
  return Abi::find(kNative)->auxv_value(auxv, AT_PAGESZ) ? kNative : kCompat;
}

std::string read_siginfo(int tid, Machine machine) {
  std::string info(sizeof(siginfo_t), '\0');
  if (trace(PTRACE_GETSIGINFO, tid, 0, address_of(info[0])) != 0) return {};
  if (machine != kNative) {
    // A 32-bit process has no padding between the three leading ints and the union.
    info.erase(3 * sizeof(int), sizeof(int));
    info.resize(sizeof(siginfo_t));
  }
  return info;
}

void hide_interruption([[maybe_unused]] int tid) {
#if defined(__x86_64__)
  constexpr int64_t kRestartUnlessHandled = -514;  // The kernel's ERESTARTNOHAND.
  constexpr uint64_t kNativeCodeSegment = 0x33;
  user_regs_struct registers{};
  if (trace(PTRACE_GETREGS, tid, 0, address_of(registers)) != 0 ||
      static_cast<int64_t>(registers.rax) != -EINTR || registers.cs != kNativeCodeSegment) {
    return;
  }
  const uint64_t call = registers.orig_rax;
  const bool unlimited =
      call == SYS_semop ||
      ((call == SYS_epoll_wait || call == SYS_epoll_pwait) &&
       static_cast<int>(registers.r10) < 0) ||
      ((call == SYS_epoll_pwait2 || call == SYS_semtimedop) && registers.r10 == 0) ||
      (call == SYS_rt_sigtimedwait && registers.rdx == 0);
  if (unlimited)
    trace(PTRACE_POKEUSER, tid, offsetof(user_regs_struct, rax), kRestartUnlessHandled);
#endif
}

}  // namespace memimg
