#include "criu-mem/lazy/call_tracer.h"

#include <pthread.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "criu-mem/capture/freezing/fatal_signal.h"
#include "criu-mem/capture/freezing/lazy_wait.h"
#include "criu-mem/capture/kernel/task_thread.h"
#include "criu-mem/capture/native/native.h"
#include "criu-mem/lazy/filter_kills.h"
#include "criu-mem/lazy/tracees.h"
#include "criu-mem/lazy/unparking.h"

namespace memimg {
namespace {

using namespace std::chrono_literals;

// The work of a tracer's thread. Only its cancellation, or the end of the process, ends run().
class CallLoop {
 public:
  CallLoop(const CallTracer::Subject& subject, PageWorkers& workers)
      : subject_(subject), workers_(workers), tracees_(subject.pid, subject.guardian) {}

  // Sets `is_seizing` to false once every thread is seized.
  void run(std::atomic<bool>& is_seizing) {
    try {
      if (!start(is_seizing)) return;
      while (take_turn()) continue;
    } catch (const std::exception&) {  // A cancellation is none, and must pass.
      workers_.note_failure(std::current_exception());
      // No call may run until the daemon has killed the process.
      for (;;) TaskThread::sleep_cancellably(1h);
    }
  }

 private:
  // A call that waits for some pages.
  struct HeldCall {
    Stop stop;
    std::vector<Range> ranges;
  };

  // Calls work(memory), unless its userfaultfd has closed. The reference is never kept across a
  // wait, as it keeps that open.
  template <typename Work>
  void with_memory(const Work& work) const {
    if (const std::shared_ptr<LazyMemory> memory = subject_.memory.lock()) work(memory);
  }

  // False if the process has been killed.
  bool start(std::atomic<bool>& is_seizing) {
    with_memory([](const auto& memory) { memory->prepare_mappings(); });
    std::vector<Stop> stops;
    try {
      const auto tids = seize_parked(subject_.pid, subject_.parking, Tracees::kOptions);
      is_seizing = false;
      stops = unpark(tids, subject_.parking, Tracees::kOptions, [&](std::string_view code) {
        with_memory([&](const auto& memory) { memory->write_parking_page(code); });
      });
    } catch (const Error& error) {
      if (error.code() == ErrorCode::kNotFound) return false;
      throw;
    }
    tracees_.adopt(stops);
    with_memory([&](const auto& memory) {
      memory->unpark();
      workers_.retire_if_complete(memory);
    });
    for (const Stop& stop : stops) serve(stop);
    return true;
  }

  // False once the process has ended.
  bool take_turn() {
    if (held_.empty() && !tracees_.await_news()) return false;
    const std::vector<Stop> stops = tracees_.take_stops();
    for (const Stop& stop : stops) serve(stop);
    // Another thread may be delivering the last pages that a call waits for.
    if (!held_.empty() && !advance_held_calls() && stops.empty())
      TaskThread::sleep_cancellably(20us);
    return true;
  }

  void serve(const Stop& stop) {
    CallNeeds needs;
    if (stop.kind == Stop::Kind::kSystemCall) needs = needs_at(stop.tid);
    // The kernel would write a core that lacks the owed pages.
    if (dumps_core(stop)) {
      tracees_.hold_for_crash(stop);
      needs.whole_restore = true;
    }
    if (needs.whole_restore) {
      with_memory([&](const auto& memory) { workers_.hurry(memory); });
    } else if (!needs.ranges.empty()) {
      const uint64_t page_size = subject_.parking.page.size();
      const RangeSet pages = RangeSet(std::move(needs.ranges)).rounded_out(page_size);
      held_.push_back({stop, {pages.begin(), pages.end()}});
    } else {
      tracees_.resume(stop);
    }
  }

  CallNeeds needs_at(int tid) {
    __ptrace_syscall_info info{};
    // Linux before 5.3 cannot say which call it is.
    if (trace(PTRACE_GET_SYSCALL_INFO, tid, sizeof info, address_of(info)) < 0)
      return {.whole_restore = errno != ESRCH};
    if (info.op != PTRACE_SYSCALL_INFO_ENTRY) {
      Tracees::note_result(tid, info.exit.rval);
      return {};
    }
    if (info.arch != kNative.injector->audit_arch ||
        (info.entry.nr == SYS_exit && tracees_.kills_through(tid)))
      return {.whole_restore = true};
    EnteredCall call{info.entry.nr};
    std::ranges::copy(info.entry.args, call.arguments.begin());
    if (filter_kills_.may_kill(tid, call)) return {.whole_restore = true};
    return needs_of(call, subject_.image->landmarks.heap, [&](Address address) {
      uint64_t word = 0;
      const bool is_read = trace(PTRACE_PEEKDATA, tid, address.value(), address_of(word)) == 0;
      return is_read ? std::optional(word) : std::nullopt;
    });
  }

  // Delivers a little for each held call, so that other threads' calls get their turn, and resumes
  // those that need no more. False if it could do neither.
  bool advance_held_calls() {
    bool has_advanced = false;
    std::erase_if(held_, [&](const HeldCall& call) {
      bool may_run = true;
      with_memory([&](const auto& memory) {
        if (memory->deliver_from(call.ranges, PageWorkers::kStepBytes)) {
          has_advanced = true;
          workers_.retire_if_complete(memory);
        }
        may_run = memory->has_made_way(call.ranges);
      });
      if (may_run) tracees_.resume(call.stop);
      has_advanced |= may_run;
      return may_run;
    });
    return has_advanced;
  }

  const CallTracer::Subject& subject_;
  PageWorkers& workers_;
  Tracees tracees_;
  FilterKills filter_kills_;
  std::vector<HeldCall> held_;
};

}  // namespace

void CallTracer::start(Subject subject, PageWorkers& workers) {
  const std::lock_guard lock(mutex_);
  if (is_over_) return;
  is_seizing_ = true;
  try {
    thread_ = std::thread([this, &workers, subject = std::move(subject)] {
      TaskThread::set_up_calling_thread();
      own_tid_ = gettid();
      prctl(PR_SET_NAME, kLazyTracerName);
      // Every call of the process waits for this thread, while the workers fill every core.
      setpriority(PRIO_PROCESS, own_tid_, -10);
      CallLoop(subject, workers).run(is_seizing_);
    });
  } catch (const std::system_error& error) {
    throw system_error(error.code().value(), "cannot start a thread");
  }
}

void CallTracer::let_go() {
  const std::lock_guard lock(mutex_);
  is_seizing_ = false;
  if (!std::exchange(is_over_, true) && thread_.joinable()) pthread_cancel(thread_.native_handle());
}

void CallTracer::finish() {
  let_go();
  if (!thread_.joinable()) return;
  thread_.join();
  await_end_of_tracing(own_tid_);
}

}  // namespace memimg
