#include "criu-mem/operations/criu_watchdog.h"

#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <csignal>

#include "criu-mem/capture/kernel/procfs.h"
#include "images/util/socket.h"

namespace memimg {
namespace {

std::chrono::nanoseconds computing_time_of(int pid) {
  clockid_t clock = 0;
  timespec used{};
  if (clock_getcpuclockid(pid, &clock) == 0) clock_gettime(clock, &used);
  return std::chrono::seconds(used.tv_sec) + std::chrono::nanoseconds(used.tv_nsec);
}

}  // namespace

CriuWatchdog::CriuWatchdog(int criu, int target, const File& socket,
                           std::chrono::nanoseconds patience)
    : criu_(criu),
      target_(target),
      socket_(File::duplicate(socket.descriptor(), socket.path())),
      criu_exit_(static_cast<int>(syscall(SYS_pidfd_open, criu, 0)), "CRIU"),
      patience_(patience),
      thread_([this] { keep_watch(); }) {}

void CriuWatchdog::finish() {
  hang_up();
  if (thread_.joinable()) thread_.join();
}

void CriuWatchdog::check_not_given_up() const {
  if (!given_up_) return;
  fail(ErrorCode::kIo,
       "process {} was let go, because the dump had made no progress for {} ms; look for a "
       "thread, a filesystem or an action script that hangs, or {}",
       target_, patience_ / std::chrono::milliseconds(1), describe(Remedy::kRaiseTimeout));
}

void CriuWatchdog::hang_up() const { shutdown(socket_.descriptor(), SHUT_RDWR); }

void CriuWatchdog::keep_watch() {
  const auto period = std::chrono::ceil<std::chrono::milliseconds>(patience_ / Pulse::kChecks);
  const auto pause = criu_exit_.is_open() ? period : std::min(period, kTick);
  bool is_alarmed = false;
  while (!await_input({criu_exit_.descriptor()}, pause) && !has_exited(criu_)) {
    const std::optional<int> holding = holder();
    const bool is_waiting = holding && !criu_has_worked();
    if (!is_waiting) {
      // Only for this instant, or our own reads of /proc would pass for signs of life.
      const Pulse::Scope for_criu(&pulse_);
      Pulse::beat();
    }
    if (!given_up_ && pulse_.has_stalled(patience_)) {
      given_up_ = true;
      hang_up();
    } else if (given_up_ && is_waiting && !std::exchange(is_alarmed, true)) {
      kill(*holding, SIGALRM);  // From then on CRIU sends itself one each second.
    }
  }
}

// CRIU, while it holds the target. The program that we started may be a script that runs it.
std::optional<int> CriuWatchdog::holder() const {
  const auto tracer = static_cast<int>(
      ProcFields(try_read_proc(target_, "status").value_or("")).number("TracerPid"));
  return std::ranges::count(list_tree(criu_), tracer) > 0 ? std::optional(tracer) : std::nullopt;
}

// CRIU also works through the programs that it runs, and through its parasite in the target.
bool CriuWatchdog::criu_has_worked() {
  std::chrono::nanoseconds computing{};
  bool is_running = false;
  for (const int root : {criu_, target_}) {
    for (const int pid : list_tree(root)) {
      computing += computing_time_of(pid);
      is_running |= stat_of(pid).state() == 'R';
    }
  }
  // A process that waits is woken now and then, which takes far less than this.
  const auto least = patience_ / Pulse::kChecks / 20;
  return computing - std::exchange(computing_seen_, computing) > least || is_running;
}

}  // namespace memimg
