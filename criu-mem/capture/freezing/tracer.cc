#include "criu-mem/capture/freezing/tracer.h"

#include <sys/ptrace.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <csignal>

#include "criu-mem/capture/freezing/fatal_signal.h"
#include "criu-mem/capture/freezing/lazy_wait.h"
#include "criu-mem/capture/freezing/registers.h"
#include "criu-mem/capture/kernel/procfs.h"
#include "criu-mem/capture/native/native.h"
#include "images/util/text.h"

namespace memimg {
namespace {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;

[[noreturn]] void fail_to_attach(int pid, int tid) {
  const ProcFields status(try_read_proc(tid, "status").value_or(""));
  if (const auto tracer = static_cast<int>(status.number("TracerPid"))) {
    if (tracer == gettid()) fail_exited(pid);  // An exec has given this id to another thread.
    check_not_being_restored(pid);
    fail(ErrorCode::kBusy, "process {} is already traced by {} ({}); detach that first", pid,
         ProcStat(try_read_proc(tracer, "stat").value_or("")).name(), tracer);
  }
  const bool restricted = read_sysctl("kernel/yama/ptrace_scope").value_or(0) != 0;
  fail(ErrorCode::kPermission,
       "no permission to trace process {}; run as root or with CAP_SYS_PTRACE{}", pid,
       restricted ? ", or lower kernel.yama.ptrace_scope" : ", or as its owner if it is dumpable");
}

[[noreturn]] void fail_to_stop(int pid, int tid, std::chrono::milliseconds timeout) {
  fail(ErrorCode::kBusy,
       "thread {} ({}) of process {} did not stop in {} ms: it is in {}; wait for its vfork child "
       "or its I/O, thaw its cgroup, {}, or {}",
       tid, stat_of(tid).name(), pid, timeout.count(), describe_wait(tid),
       describe(Remedy::kRaiseTimeout), describe(Remedy::kAllowPartial));
}

}  // namespace

int check_target(int pid) {
  if (kNative.own.machine == Machine::kUnknown)
    fail(ErrorCode::kUnsupported,
         "memimg cannot capture a process on this processor; it only reads here");
  const auto text = pid > 0 ? try_read_proc(pid, "status") : std::nullopt;
  if (!text) fail(ErrorCode::kNotFound, "there is no process {}", pid);
  const int process = static_cast<int>(ProcFields(*text).number("Tgid"));
  if (process == getpid())
    fail(ErrorCode::kInvalidArgument, "a process cannot capture itself; do it from a child");
  constexpr size_t kFlagsField = 9;
  constexpr uint64_t kKernelThread = 0x00200000;
  if (ProcStat(read_proc(process, "stat")).field(kFlagsField) & kKernelThread) {
    fail(ErrorCode::kUnsupported, "process {} is a kernel thread, which has no memory of its own",
         pid);
  }
  if (is_gone(process)) {
    fail(ErrorCode::kNotFound, "process {} has exited, and its memory is gone", pid);
  }
  return process;
}

Tracer::Tracer(int pid, const CaptureOptions& options, Attachment attachment,
               std::shared_ptr<Pulse> pulse)
    : pid_(pid),
      options_(options),
      attachment_(attachment),
      pulse_(std::move(pulse)),
      thread_([this] { return attend_to_tracees(); }) {
  await_lazy_restore(pid, options);
  run([&] { own_tid_ = gettid(); });
}

Tracer::~Tracer() {
  abandon_freeze();
  thread_.end();
  await_end_of_tracing(own_tid_);
}

std::optional<std::chrono::nanoseconds> Tracer::attend_to_tracees() {
  if (!frozen_.empty()) {
    if (!pulse_) return std::nullopt;
    if (!pulse_->has_stalled(patience())) return patience() / Pulse::kChecks;
    given_up_ = true;
    let_all_go();
  }
  let_stragglers_go();
  if (attachment_ == Attachment::kUntilFatalSignal) pass_on_stops();
  reap_the_dying();
  if (attachment_ == Attachment::kWhileFrozen && stragglers_.empty() && dying_.empty())
    return std::nullopt;
  return 1ms;
}

void Tracer::check_not_given_up() const {
  if (!given_up_) return;
  fail(ErrorCode::kBusy,
       "process {} was let go, because the capture had waited {} ms for a file or for its memory; "
       "look for a filesystem that hangs or that it serves, or {}",
       pid_, patience() / 1ms, describe(Remedy::kRaiseTimeout));
}

void Tracer::run(const std::function<void()>& work) {
  int waiting_for = 0;
  Clock::time_point since;
  const auto meanwhile = [&] {
    // An exec waits for us to reap the threads that it killed, while an attach waits for the exec.
    for (const int tid : list_threads(pid_)) {
      if (const auto stop = poll_stop(tid); stop && stop->kind == Stop::Kind::kExited)
        reap(pid_, tid);
    }
    // An exec may wait for a filesystem too. Then only the end of our thread frees the others.
    if (const int tid = seizing_; std::exchange(waiting_for, tid) != tid) since = Clock::now();
    return waiting_for == 0 || Clock::now() - since < patience();
  };
  const bool finished = thread_.run(
      [&] {
        check_not_given_up();
        work();
      },
      meanwhile);
  Pulse::beat();
  if (finished) return;
  given_up_ = true;
  waiting_for != 0 ? fail_to_stop(pid_, waiting_for, options_.timeout) : check_not_given_up();
}

bool Tracer::stays_attached_to(int pid) const {
  return attachment_ == Attachment::kUntilFatalSignal && pid == pid_;
}

int Tracer::ptrace_options_for(int pid) const {
  return PTRACE_O_TRACESYSGOOD | (stays_attached_to(pid) ? PTRACE_O_TRACECLONE : 0);
}

// If the kernel refuses, the filter's verdict stands, and the call reports that.
void Tracer::suspend_seccomp(int pid, int tid) {
  unfiltered_.insert(tid);
  trace(PTRACE_SETOPTIONS, tid, 0, ptrace_options_for(pid) | PTRACE_O_SUSPEND_SECCOMP);
}

bool Tracer::restore_seccomp(int pid, int tid) {
  if (!unfiltered_.contains(tid)) return true;
  if (trace(PTRACE_SETOPTIONS, tid, 0, ptrace_options_for(pid)) != 0) return false;
  unfiltered_.erase(tid);
  return true;
}

bool Tracer::seize(int tid, int options) {
  seizing_ = tid;
  const long result = TaskThread::call_cancellably(SYS_ptrace, PTRACE_SEIZE, tid, 0, options);
  seizing_ = 0;
  return result == 0;
}

// Untraced, the process would have died at its fatal signal. So none of its threads runs again
// until the tracer ends, which delivers that signal.
void Tracer::hold_to_the_end(const Stop& stop) {
  if (held_.insert(stop.tid).second && !repeat_fault_of_init(stop))
    trace(PTRACE_SETOPTIONS, stop.tid, 0, PTRACE_O_EXITKILL);
}

bool Tracer::hold_if_fatal(const Stop& stop) {
  // A child that was cloned without CLONE_THREAD is traced too.
  if (attachment_ != Attachment::kUntilFatalSignal || fatal_signal_ != 0 || !is_fatal(stop) ||
      !status_of(proc_path(pid_, fmt::format("task/{}", stop.tid)))) {
    return false;
  }
  faulting_ = {stop, read_registers(stop.tid), {}};
  if (!faulting_.registers.empty())
    faulting_.siginfo = read_siginfo(stop.tid, machine_of(faulting_.registers));
  hold_to_the_end(stop);
  fatal_signal_ = stop.signal;
  return true;
}

void Tracer::pass_on_stops() {
  constexpr int kAtOnce = 256;  // A storm of signals must not keep a freeze waiting.
  for (int i = 0; i < kAtOnce && fatal_signal_ == 0; ++i) {
    const auto stop = poll_stop(0);
    if (!stop || stragglers_.contains(stop->tid)) return;
    if (stop->kind == Stop::Kind::kExited) {
      reap(pid_, stop->tid, /*even_our_child=*/true);
    } else if (!hold_if_fatal(*stop)) {
      sleep_guard_.protect(*stop);
      let_go(pid_, *stop);
    }
  }
}

void Tracer::let_stragglers_go() {
  // A thread that calls exec takes its process's id, and stops under that.
  std::vector<int> maybe_replaced;
  std::erase_if(stragglers_, [&](const auto& entry) {
    const auto& [tid, straggler] = entry;
    const std::optional<Stop> stop = poll_stop(tid);
    if (!stop) {
      // A leader that has exited shows nothing until its last thread has.
      if (tid != straggler.pid || Clock::now() - straggler.asked_at < 2ms || !has_exited(tid))
        return false;
      dying_[tid] = tid;
      return true;
    }
    if (stop->kind == Stop::Kind::kInterrupt) kNative.hide_interruption(tid);
    if (stop->kind == Stop::Kind::kExited) {
      reap(straggler.pid, tid);
      if (tid != straggler.pid) maybe_replaced.push_back(straggler.pid);
    } else if (!hold_if_fatal(*stop)) {
      sleep_guard_.protect(*stop);
      let_go(straggler.pid, *stop);
    }
    return true;
  });
  for (const int pid : maybe_replaced) {
    if (trace(PTRACE_INTERRUPT, pid) == 0)
      stragglers_.try_emplace(pid, Straggler{pid, Clock::now()});
  }
}

void Tracer::reap_the_dying() {
  std::erase_if(dying_, [](const auto& entry) {
    const auto stop = poll_stop(entry.first);
    if (stop && stop->kind == Stop::Kind::kExited) reap(entry.second, entry.first);
    return stop.has_value();
  });
}

void Tracer::let_go(int pid, const Stop& stop) {
  if (!stays_attached_to(pid)) {
    if (!repeat_fault_of_init(stop)) kill(pid, SIGKILL);
    if (trace(PTRACE_DETACH, stop.tid, 0, stop.signal) != 0) dying_[stop.tid] = pid;
  } else if (fatal_signal_ == 0) {
    // Only detaching ends a suspension by itself. A thread that has yet to stop comes here again.
    if (!restore_seccomp(pid, stop.tid)) return;
    trace(stop.kind == Stop::Kind::kJobControl ? PTRACE_LISTEN : PTRACE_CONT, stop.tid, 0,
          stop.signal);
  } else {
    hold_to_the_end(stop);
  }
}

// False if the thread has exited.
bool Tracer::attach_to(int pid, int tid) {
  const bool stays = stays_attached_to(pid);
  if (((stays || stragglers_.contains(tid)) && trace(PTRACE_INTERRUPT, tid) == 0) ||
      seize(tid, ptrace_options_for(pid))) {
    // A leader that has exited stays attached, and never stops.
    return !stays || tid != pid || !has_exited(tid);
  }
  if (errno != ESRCH && !has_exited(tid)) fail_to_attach(pid, tid);
  return false;
}

bool Tracer::outwait_system_calls(int pid, const std::vector<int>& tids) {
  if (tids.empty()) return true;
  bool ended = false;
  run([&] {
    Clock::time_point last_asked;
    for (const int tid : tids) {
      if (!attach_to(pid, tid)) continue;
      trace(PTRACE_INTERRUPT, tid);
      last_asked = std::max(
          last_asked,
          stragglers_.try_emplace(tid, Straggler{pid, Clock::now()}).first->second.asked_at);
      let_stragglers_go();
    }
    ended = wait_until(
        [&] {
          let_stragglers_go();
          if (attachment_ == Attachment::kUntilFatalSignal) pass_on_stops();
          return std::ranges::none_of(tids, [&](int tid) { return stragglers_.contains(tid); });
        },
        [&] { return last_asked + options_.timeout; });
  });
  return ended;
}

std::map<int, int> Tracer::stuck_threads() {
  std::map<int, int> threads;
  thread_.run([&] {
    for (const auto& [tid, straggler] : stragglers_) threads[tid] = straggler.pid;
  });
  return threads;
}

void Tracer::check_can_stop(const std::map<int, int>& threads) {
  for (const auto& [tid, pid] : threads) {
    if (status_of(proc_path(pid, fmt::format("task/{}", tid))) && !outwait_system_calls(pid, {tid}))
      fail_to_stop(pid, tid, options_.timeout);
  }
}

std::vector<int> Tracer::interrupt_new_threads(const FrozenProcess& process,
                                               std::vector<int>& seen) {
  std::vector<int> listed = list_threads(process.pid);
  std::vector<int> fresh;
  std::ranges::set_difference(listed, seen, std::back_inserter(fresh));
  std::vector<int> attached;
  // Attaching stops nobody, so it is all done before the first interrupt.
  std::ranges::copy_if(fresh, std::back_inserter(attached),
                       [&](int tid) { return attach_to(process.pid, tid); });
  if (!frozen_since_) frozen_since_ = Clock::now();
  for (const int tid : attached) trace(PTRACE_INTERRUPT, tid);
  seen.insert(seen.end(), fresh.begin(), fresh.end());
  std::ranges::sort(seen);
  return attached;
}

void Tracer::await_stops(FrozenProcess& process, std::vector<int> running) {
  Clock::time_point last_progress = Clock::now();
  const auto has_settled = [&](int tid) {
    const auto stop = poll_stop(tid);
    if (!stop && (tid != process.pid || Clock::now() - last_progress < 2ms || !has_exited(tid)))
      return false;
    if (stop && stop->kind != Stop::Kind::kExited) {
      sleep_guard_.protect(*stop);
      process.threads.push_back({*stop, {}, {}});
    } else {
      stop ? reap(process.pid, tid) : void(dying_[tid] = process.pid);
    }
    stragglers_.erase(tid);
    last_progress = Clock::now();
    return true;
  };
  // The others do not wait again for a thread that has had its time; nor, once one has, for long
  // for more that sleep as it does.
  const bool has_waited = std::ranges::any_of(
      frozen_, [](const FrozenProcess& each) { return !each.unstopped.empty(); });
  const auto deadline_of = [&](int tid) {
    if (const auto known = stragglers_.find(tid); known != stragglers_.end())
      return known->second.asked_at + options_.timeout;
    return last_progress + (has_waited && stat_of(tid).state() == 'D'
                                ? std::min(options_.timeout, 5ms)
                                : options_.timeout);
  };
  const auto deadline = [&] {
    Clock::time_point latest;
    for (const int tid : running) latest = std::max(latest, deadline_of(tid));
    return latest;
  };
  wait_until(
      [&] {
        std::erase_if(running, has_settled);
        return running.empty();
      },
      deadline);
  for (const int tid : running)
    stragglers_.try_emplace(tid, Straggler{process.pid, last_progress - options_.timeout});
  process.unstopped.insert(process.unstopped.end(), running.begin(), running.end());
  if (running.empty() || options_.partial || fatal_signal_ != 0) return;
  for (const FrozenThread& thread : process.threads) {
    if (thread.stop.kind == Stop::Kind::kInterrupt) kNative.hide_interruption(thread.stop.tid);
  }
  fail_to_stop(process.pid, running.front(), options_.timeout);
}

void Tracer::freeze_process(FrozenProcess& process) {
  // A thread may start another before it stops, so list them until none is new.
  for (std::vector<int> seen;;) {
    const size_t known = seen.size();
    await_stops(process, interrupt_new_threads(process, seen));
    if (seen.size() == known) break;
  }
  for (FrozenThread& thread : process.threads) {
    hold_if_fatal(thread.stop);
    if (thread.stop.tid == faulting_.stop.tid) {
      thread = faulting_;
    } else {
      thread.registers = read_registers(thread.stop.tid);
    }
    if (thread.registers.empty()) fail_exited(process.pid);
    if (thread.stop.kind == Stop::Kind::kInterrupt) kNative.hide_interruption(thread.stop.tid);
  }
  std::ranges::sort(process.threads, {}, [&](const FrozenThread& thread) {
    return std::tuple(thread.stop.tid != faulting_.stop.tid, thread.stop.tid != process.pid,
                      thread.stop.tid);
  });
}

Freeze Tracer::freeze() {
  Freeze result(*this);
  run([&] {
    frozen_since_.reset();
    frozen_ = {{pid_, {}}};
    // A frozen parent cannot fork or reap, so its list of children holds still.
    for (size_t i = 0; i < frozen_.size(); ++i) {
      freeze_process(frozen_[i]);
      if (frozen_[0].is_zombie()) fail_exited(pid_);
      if (!options_.tree) break;
      for (const int child : list_children(frozen_[i].pid)) {
        if (child != getpid()) frozen_.push_back({child, {}});
      }
    }
    std::erase_if(frozen_, [](const FrozenProcess& process) {
      return process.is_zombie() && !status_of(proc_path(process.pid, ""));
    });
    result.processes_ = frozen_;
  });
  return result;
}

std::optional<int> Tracer::first_killed() const {
  for (const FrozenProcess& process : frozen_) {
    if (process.is_zombie()) continue;
    unsigned long unused = 0;
    if (process.threads.empty()
            ? has_exited(process.live_tid())
            : trace(PTRACE_GETEVENTMSG, process.live_tid(), 0, address_of(unused)) != 0)
      return process.pid;
  }
  return std::nullopt;
}

void Tracer::check_still_frozen() {
  run([&] {
    if (const auto pid = first_killed()) fail_exited(*pid);
  });
}

void Tracer::let_all_go() {
  for (const FrozenProcess& process : frozen_) {
    for (const FrozenThread& thread : process.threads) let_go(process.pid, thread.stop);
  }
  frozen_.clear();
}

void Tracer::abandon_freeze() {
  thread_.run([&] { let_all_go(); });
}

std::chrono::nanoseconds Tracer::release() {
  std::chrono::nanoseconds length{};
  run([&] {
    const std::optional<int> killed = first_killed();
    length = Clock::now() - *frozen_since_;
    let_all_go();
    if (killed) fail_exited(*killed);
  });
  return length;
}

}  // namespace memimg
