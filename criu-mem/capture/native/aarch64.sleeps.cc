#include "criu-mem/capture/native/aarch64.sleeps.h"

#include <linux/futex.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include <array>
#include <ctime>

#include "criu-mem/capture/kernel/procfs.h"
#include "criu-mem/capture/native/restart_codes.h"
#include "images/util/path.h"

namespace memimg {
namespace {

using namespace std::string_view_literals;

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

}  // namespace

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
