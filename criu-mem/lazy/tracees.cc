#include "criu-mem/lazy/tracees.h"

#include <csignal>

#include "criu-mem/capture/freezing/fatal_signal.h"
#include "criu-mem/capture/kernel/task_thread.h"
#include "criu-mem/capture/native/restart_codes.h"

namespace memimg {
namespace {

// False if the thread is not stopped.
bool stop_killing_through(int tid) {
  return trace(PTRACE_SETOPTIONS, tid, 0, Tracees::kOptions) == 0;
}

// The first thread of a pid namespace does not finish exiting until we have collected the others.
bool has_begun_to_exit(int tid) {
  constexpr size_t kFlagsField = 9;
  constexpr uint64_t kExiting = 0x4;
  return (stat_of(tid).field(kFlagsField) & kExiting) != 0 || has_exited(tid);
}

}  // namespace

// An exiting tracer lets go of its tracees in reverse order, so the guardian is attached first.
Tracees::Tracees(int pid, int guardian) : pid_(pid), guardian_(guardian), is_init_(is_init(pid)) {
  if (is_init_ && guardian_ != 0) trace(PTRACE_SEIZE, guardian_, 0, PTRACE_O_TRACEEXIT);
}

Tracees::~Tracees() {
  if (is_init_ && !known_.empty()) disarm();
  if (crash_) {
    deliver_crash(*crash_);
    return;
  }
  // The tracer's exit would interrupt a call that is about to begin, so those are set going now.
  for (const Stop& stop : take_stops()) {
    hide_wakening(stop);
    if (stop.kind == Stop::Kind::kSystemCall) trace(PTRACE_CONT, stop.tid);
    if (stop.kind == Stop::Kind::kSignal) detach_with_signal(stop);
  }
}

void Tracees::detach_with_signal(const Stop& stop) const {
  if (!repeat_fault_of_init(stop)) kill(pid_, SIGKILL);
  trace(PTRACE_DETACH, stop.tid, 0, stop.signal);
}

// The other threads stay stopped until the signal has killed them.
void Tracees::deliver_crash(const Stop& crash) const {
  detach_with_signal(crash);
  const auto is_held = [](int tid) { return stat_of(tid).state() == 't'; };
  const auto deadline = std::chrono::steady_clock::now() + std::chrono::seconds(10);
  wait_until([&] { return std::ranges::none_of(list_threads(pid_), is_held); },
             [&] { return deadline; });
}

void Tracees::adopt(std::span<const Stop> stops) {
  for (const Stop& stop : stops) known_.insert(stop.tid);
  if (is_init_) trace(PTRACE_SETOPTIONS, pid_, 0, kOptions | PTRACE_O_EXITKILL);
}

// Options can be changed only at a stop. A new thread has those of its maker until its first one.
void Tracees::disarm() {
  const auto disarm_at_stop = [](int tid) {
    wait_until([&] { return stop_killing_through(tid) || has_begun_to_exit(tid); });
  };
  trace(PTRACE_INTERRUPT, pid_);
  disarm_at_stop(pid_);
  // A sleep that this has cut short stops at its exit first, too early for hide_wakening().
  if (const auto stop = poll_stop(pid_); !crash_ && stop && stop->kind == Stop::Kind::kSystemCall) {
    trace(PTRACE_INTERRUPT, pid_);
    trace(PTRACE_CONT, pid_);
    disarm_at_stop(pid_);
  }
  for (const int tid : list_threads(pid_)) {
    if (!known_.contains(tid)) disarm_at_stop(tid);
  }
}

bool Tracees::await_news() {
  const Stop stop = await_stop(0);
  if (stop.kind != Stop::Kind::kExited) return true;
  if (stop.tid == 0 || stop.tid == pid_) return false;
  if (stop.tid == guardian_) {
    // The daemon is to collect it, so until then it ends every wait at once.
    TaskThread::sleep_cancellably(std::chrono::microseconds(100));
  } else {
    reap(pid_, stop.tid);
    known_.erase(stop.tid);
  }
  return true;
}

std::vector<Stop> Tracees::take_stops() {
  std::vector<Stop> stops;
  while (const std::optional<Stop> stop = take_any_stop()) {
    if (stop->tid == guardian_) continue;
    if (known_.insert(stop->tid).second && is_init_) stop_killing_through(stop->tid);
    stops.push_back(*stop);
  }
  return stops;
}

// A traced thread is woken even by a signal that it ignores, and another thread may be the one that
// stops for that signal. So a call that was cut short gets a stop of its own.
void Tracees::note_result(int tid, int64_t result) {
  if (result == -EINTR || result == kRestartFromBlock) trace(PTRACE_INTERRUPT, tid);
}

void Tracees::hide_wakening(const Stop& stop) {
  if (stop.kind != Stop::Kind::kInterrupt) return;
  kNative.hide_interruption(stop.tid);
  sleep_guard_.protect(stop);
}

void Tracees::resume(const Stop& stop) {
  if (crash_) return;
  hide_wakening(stop);
  trace(stop.kind == Stop::Kind::kJobControl ? PTRACE_LISTEN : PTRACE_SYSCALL, stop.tid, 0,
        stop.signal);
}

void Tracees::hold_for_crash(const Stop& stop) {
  if (crash_) return;
  crash_ = stop;
  for (const int tid : known_) trace(PTRACE_INTERRUPT, tid);
}

}  // namespace memimg
