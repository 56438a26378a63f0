#include "criu-mem/capture/kernel/ptrace.h"

#include <sched.h>
#include <sys/ptrace.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <thread>

#include "criu-mem/capture/kernel/procfs.h"
#include "criu-mem/capture/kernel/task_thread.h"

namespace memimg {
namespace {

using namespace std::chrono_literals;

Stop stop_of(const siginfo_t& info) {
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
  return info.si_pid == 0 ? std::nullopt : std::optional(stop_of(info));
}

Stop await_stop(int tid) {
  siginfo_t info{};
  while (TaskThread::call_cancellably(SYS_waitid, tid == 0 ? P_ALL : P_PID, tid,
                                      static_cast<long>(address_of(info)),
                                      WEXITED | WNOWAIT | __WALL | __WNOTHREAD) != 0) {
    if (errno != EINTR) return Stop{tid};
  }
  return stop_of(info);
}

std::optional<Stop> take_any_stop() {
  siginfo_t info{};
  waitid(P_ALL, 0, &info, WSTOPPED | WNOHANG | __WALL | __WNOTHREAD);
  return info.si_pid == 0 ? std::nullopt : std::optional(stop_of(info));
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

void wait_until(const std::function<bool()>& done) {
  wait_until(done, std::chrono::steady_clock::time_point::max);
}

void await_end_of_tracing(int own_tid) {
  const std::string own_entry = fmt::format("/proc/self/task/{}", own_tid);
  wait_until([&] { return !status_of(own_entry); },
             [deadline = std::chrono::steady_clock::now() + 1s] { return deadline; });
}

}  // namespace memimg
