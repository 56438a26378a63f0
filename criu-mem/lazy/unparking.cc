#include "criu-mem/lazy/unparking.h"

#include <sys/ptrace.h>
#include <sys/syscall.h>

#include "criu-mem/capture/freezing/registers.h"
#include "criu-mem/capture/kernel/task_thread.h"
#include "criu-mem/model/machine.h"

namespace memimg {
namespace {

using namespace std::chrono_literals;

ProcFields status_of_parked(int tid) { return ProcFields(read_proc(tid, "status")); }

// Nothing tells when CRIU detaches, so this tries until it has.
void seize_after_criu(int tid, int options) {
  const auto start = std::chrono::steady_clock::now();
  for (bool was_free = false; trace(PTRACE_SEIZE, tid, 0, options) != 0;) {
    if (has_exited(tid)) fail_exited(tid);
    const bool is_free = status_of_parked(tid).number("TracerPid") == 0;
    if (is_free && was_free) {
      fail(ErrorCode::kPermission,
           "no permission to trace process {}; run as root or with CAP_SYS_PTRACE", tid);
    }
    was_free = is_free;
    const auto waited = std::chrono::steady_clock::now() - start;
    if (!is_free)
      TaskThread::sleep_cancellably(std::min<std::chrono::nanoseconds>(waited / 8, 2ms));
  }
}

// A parked thread that we have seized and interrupted.
class ParkedThread {
 public:
  // Waits for it to stop.
  ParkedThread(int tid, const Parking& parking) : page_(parking.page), stop_{tid} {
    await();
    if (!transfer_registers(PTRACE_GETREGSET, tid, registers_)) fail_exited(tid);
    const std::vector<int> ids = status_of_parked(tid).numbers("NSpid");
    const auto found = parking.threads.find(ids.empty() ? tid : ids.back());
    if (found == parking.threads.end() || Address(registers_[pc_slot()]) != page_.start) {
      fail(ErrorCode::kIo, "thread {} is not where CRIU should have left it; see CRIU's log", tid);
    }
    original_ = found->second;
  }

  // Has the thread call munmap with the code in the page. If its seccomp filter cannot be
  // suspended, the page stays instead.
  void unmap_page(int options) {
    const bool is_filtered = status_of_parked(stop_.tid).number("Seccomp") != 0;
    if (is_filtered &&
        trace(PTRACE_SETOPTIONS, stop_.tid, 0, options | PTRACE_O_SUSPEND_SECCOMP) != 0)
      return;
    set_registers(kNative.injector->entering(
        registers_, page_.start, {"munmap", SYS_munmap, {page_.start.value(), page_.size()}}));
    for (int stops = 0; stops < 2; stops += stop_.kind == Stop::Kind::kSystemCall) step();
    // Registers that are set at a system call's exit can be taken for its result.
    call(PTRACE_INTERRUPT);
    step();
    call(PTRACE_SETOPTIONS, 0, options);
  }

  Stop put_back() {
    registers_[pc_slot()] = original_.pc.value();
    set_registers(registers_);
    call(PTRACE_SETSIGMASK, sizeof original_.blocked_signals,
         address_of(original_.blocked_signals));
    return stop_;
  }

 private:
  static size_t pc_slot() { return Abi::of(kNative.own.machine).pc_slot; }

  void call(int request, uintptr_t address = 0, uintptr_t data = 0) const {
    if (trace(request, stop_.tid, address, data) != 0) fail_exited(stop_.tid);
  }

  void set_registers(Registers registers) const {
    if (!transfer_registers(PTRACE_SETREGSET, stop_.tid, registers)) fail_exited(stop_.tid);
  }

  void await() {
    stop_ = await_stop(stop_.tid);
    if (stop_.kind == Stop::Kind::kExited) fail_exited(stop_.tid);
  }

  // Only SIGSTOP gets past the mask. It is passed on, and holds the thread at its last stop.
  void step() {
    call(PTRACE_SYSCALL, 0, stop_.signal);
    await();
  }

  Range page_;
  Stop stop_;
  Registers registers_;
  Parking::Thread original_;
};

}  // namespace

std::vector<int> seize_parked(int pid, const Parking& parking, int options) {
  std::vector<int> tids = list_threads(pid);
  if (tids.size() < parking.threads.size()) fail_exited(pid);
  for (const int tid : tids) {
    seize_after_criu(tid, options);
    trace(PTRACE_INTERRUPT, tid);
  }
  return tids;
}

std::vector<Stop> unpark(std::span<const int> tids, const Parking& parking, int options,
                         const std::function<void(std::string_view code)>& write_page) {
  std::vector<ParkedThread> threads;
  threads.reserve(tids.size());
  for (const int tid : tids) threads.emplace_back(tid, parking);
  write_page(kNative.injector->blank_stub);
  threads.front().unmap_page(options);
  std::vector<Stop> stops;
  stops.reserve(threads.size());
  for (ParkedThread& thread : threads) stops.push_back(thread.put_back());
  return stops;
}

}  // namespace memimg
