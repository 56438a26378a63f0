#include "criu-mem/capture/freezing/injection.h"

#include <elf.h>
#include <sys/ptrace.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#include <array>
#include <csignal>

#include "criu-mem/capture/freezing/registers.h"
#include "criu-mem/capture/freezing/seccomp.h"
#include "criu-mem/capture/freezing/stub_room.h"
#include "criu-mem/capture/kernel/kernel_abi.h"
#include "criu-mem/capture/native/native.h"
#include "criu-mem/model/machine.h"

namespace memimg {
namespace {

using namespace std::string_view_literals;

constexpr uint64_t kUserfaultFlags = O_CLOEXEC | O_NONBLOCK | kernel::kUserfaultUserModeOnly;
constexpr SystemCall kUserfaultCall{"userfaultfd", SYS_userfaultfd, {kUserfaultFlags}};

[[noreturn]] void refuse(std::string_view why) { fail(ErrorCode::kUnsupported, "{}", why); }

// Leaving such a section for our stub would cancel the abort that the kernel owes the thread.
bool is_in_restartable_sequence(Tracer& tracer, int tid, const File& memory, uint64_t pc) {
  struct {
    uint64_t area;
    std::array<uint32_t, 4> rest;
  } registration{};
  struct {
    uint64_t version_and_flags;
    uint64_t start;
    uint64_t size;
  } section{};
  constexpr uint64_t kSectionPointerOffset = 8;
  uint64_t section_address = 0;
  tracer.run([&] {
    trace(kernel::kGetRseqConfiguration, tid, sizeof registration, address_of(registration));
  });
  if (registration.area != 0)
    memory.read_at(registration.area + kSectionPointerOffset, object_bytes(section_address));
  if (section_address != 0) memory.read_at(section_address, object_bytes(section));
  return pc - section.start < section.size;
}

// Throws unless the thread can run the stub without us. Returns what userfaultfd would then do.
CallFate check_calls_are_harmless(int tid) {
  const Injector& injector = *kNative.injector;
  const ProcFields status(read_proc(tid, "status"));
  injector.check_thread(status);
  std::array<uint64_t, 4> dispatch{};
  trace(kernel::kGetSyscallDispatch, tid, sizeof dispatch, address_of(dispatch));
  if (dispatch[0] != 0) refuse("it intercepts its own system calls");
  const SeccompFilters filters = read_seccomp_filters(tid, status);
  const CallFate fate = fate_of(filters, injector.audit_arch, kUserfaultCall);
  for (const SystemCall& call : injector.later_calls) {
    if (fate_of(filters, injector.audit_arch, call) != CallFate::kCarriedOut)
      refuse(fmt::format("its seccomp filter does not allow {}", call.name));
  }
  return fate;
}

// A stopped thread that is made to run the stub, and then put back as it was.
class BorrowedThread {
 public:
  BorrowedThread(Tracer& tracer, int pid, int tid, Registers registers, WayBack way_back,
                 StubRoom room)
      : tracer_(tracer),
        pid_(pid),
        tid_(tid),
        saved_(std::move(registers)),
        way_back_(std::move(way_back)),
        room_(std::move(room)) {}

  // Each step leaves the thread able to finish alone, so a failure needs no undoing.
  void run(CallFate under_filter, const TakeDescriptor& take) {
    const Injector& injector = *kNative.injector;
    call(PTRACE_GETSIGMASK, sizeof mask_, address_of(mask_));
    if (!write_code(injector.stub_for(saved_, room_.start, mask_)))
      refuse("its code cannot be written");
    set_registers(injector.entering(saved_, room_.start, kUserfaultCall));
    uint64_t all_signals = UINT64_MAX;
    call(PTRACE_SETSIGMASK, sizeof all_signals, address_of(all_signals));

    const int descriptor = call_userfaultfd(under_filter);
    const int error_number = descriptor < 0 ? -descriptor : take(descriptor);
    finish_system_call();
    put_back();
    write_code(room_.contents);
    if (error_number != 0)
      refuse(system_error(error_number, "it cannot give us a userfaultfd").what());
  }

 private:
  void call(int request, uintptr_t address = 0, uintptr_t data = 0) const {
    if (trace(request, tid_, address, data) < 0) fail_exited(pid_);
  }

  void set_registers(Registers registers) const {
    if (!transfer_registers(PTRACE_SETREGSET, tid_, registers)) fail_exited(pid_);
  }

  bool write_code(std::string_view code) const {
    for (size_t at = 0; at < code.size(); at += sizeof(uint64_t)) {
      if (trace(PTRACE_POKETEXT, tid_, room_.start.value() + at, load<uint64_t>(code, at)) != 0)
        return false;
    }
    return true;
  }

  void advance(int request, std::initializer_list<Stop::Kind> goals) const {
    const auto deadline = std::chrono::steady_clock::now() + tracer_.patience();
    for (int signal = 0;;) {
      call(request, 0, signal);
      std::optional<Stop> stop;
      if (!wait_until([&] { return (stop = poll_stop(tid_)).has_value(); },
                      [&] { return deadline; })) {
        fail(ErrorCode::kIo, "thread {} of process {} does not run; thaw its cgroup", tid_, pid_);
      }
      if (stop->kind == Stop::Kind::kExited) fail_exited(pid_);
      if (std::ranges::count(goals, stop->kind) > 0) return;
      signal = stop->signal;  // Only SIGSTOP gets past the mask. It takes effect when we let go.
      if (request == PTRACE_CONT) call(PTRACE_INTERRUPT);
    }
  }

  void finish_system_call() const {
    advance(PTRACE_SYSCALL, {Stop::Kind::kSystemCall});
    advance(PTRACE_SYSCALL, {Stop::Kind::kSystemCall});
  }

  // To the kind of stop that it was in, from which the kernel restarts an interrupted call.
  void put_back() {
    const bool is_direct = way_back_.at_third_exit.empty();
    const auto stop = [&] {
      advance(PTRACE_CONT, {Stop::Kind::kInterrupt, Stop::Kind::kJobControl});
    };
    if (!is_direct) finish_system_call();
    // Even if we die, this has the kernel look for a restart code before the thread runs.
    call(PTRACE_INTERRUPT);
    if (is_direct) stop();
    call(PTRACE_SETSIGMASK, sizeof mask_, address_of(mask_));
    set_registers(is_direct ? saved_ : way_back_.at_third_exit);
    if (!is_direct) stop();
  }

  // Another process in its sandbox may have rewritten the stub, to get a call past the filter.
  bool is_entering_userfaultfd() const {
    __ptrace_syscall_info info{};
    call(PTRACE_GET_SYSCALL_INFO, sizeof info, address_of(info));
    return info.op == PTRACE_SYSCALL_INFO_ENTRY && info.arch == kNative.injector->audit_arch &&
           info.entry.nr == SYS_userfaultfd && info.entry.args[0] == kUserfaultFlags;
  }

  // The kernel runs the filters after the entry stop.
  int call_userfaultfd(CallFate under_filter) const {
    advance(PTRACE_SYSCALL, {Stop::Kind::kSystemCall});
    if (under_filter == CallFate::kFails && is_entering_userfaultfd())
      tracer_.suspend_seccomp(pid_, tid_);
    advance(PTRACE_SYSCALL, {Stop::Kind::kSystemCall});
    if (!tracer_.restore_seccomp(pid_, tid_)) fail_exited(pid_);
    Registers registers;
    if (!transfer_registers(PTRACE_GETREGSET, tid_, registers)) fail_exited(pid_);
    return static_cast<int>(registers[kNative.injector->result_slot]);
  }

  Tracer& tracer_;
  int pid_;
  int tid_;
  Registers saved_;
  WayBack way_back_;
  StubRoom room_;
  uint64_t mask_ = 0;
};

// A frozen cgroup lets a thread stop for us, but not run.
bool is_in_frozen_cgroup(int tid) {
  const ProcFields groups(try_read_proc(tid, "cgroup").value_or(""));
  const std::string_view line = groups.text("0");
  if (line.empty()) return false;
  return std::ranges::any_of(
      std::array{"/sys/fs/cgroup"sv, "/sys/fs/cgroup/unified"sv}, [&](std::string_view root) {
        const File events = File::try_open(fmt::format("{}{}/cgroup.events", root, line.substr(1)));
        return events.is_open() && events.read_to_end().find("frozen 1") != std::string::npos;
      });
}

}  // namespace

// The target's memory is read on this thread. That can wait for a filesystem, and the tracer's
// thread has to stay free to end the freeze.
void make_userfaultfd_in(Tracer& tracer, const FrozenProcess& process, std::span<const Area> areas,
                         const TakeDescriptor& take) {
  if (!process.unstopped.empty()) refuse("a thread of it does not stop");
  if (machine_of(process.threads.front().registers) != kNative.own.machine)
    refuse("it is a 32-bit process");
  if (has_exited(process.pid)) refuse("its main thread has exited");
  if (is_in_frozen_cgroup(process.pid)) refuse("its cgroup is frozen");
  const File memory = File::open(proc_path(process.live_tid(), "mem"));
  const Injector& injector = *kNative.injector;
  bool lacks_room = false;
  for (const FrozenThread& thread : process.threads) {
    const int tid = thread.stop.tid;
    Registers registers;
    bool can_call = false;
    tracer.run([&] {
      can_call =
          transfer_registers(PTRACE_GETREGSET, tid, registers) && injector.can_afford_a_call(tid);
    });
    const uint64_t pc = registers[Abi::of(kNative.own.machine).pc_slot];
    // The kernel's I/O workers are listed as threads, but have no user stack or code.
    if ((thread.stop.kind != Stop::Kind::kInterrupt &&
         thread.stop.kind != Stop::Kind::kJobControl) ||
        !can_call || pc == 0 || is_in_restartable_sequence(tracer, tid, memory, pc)) {
      continue;
    }
    const std::optional<WayBack> way_back = injector.find_way_back(tid, registers, memory);
    if (!way_back) continue;
    const std::optional<StubRoom> room = find_stub_room(memory, areas, Address(pc));
    lacks_room = !room;
    if (lacks_room && !injector.reach) refuse("it has no vdso with spare room");
    if (lacks_room) continue;
    BorrowedThread borrowed(tracer, process.pid, tid, registers, *way_back, *room);
    return tracer.run([&] { borrowed.run(check_calls_are_harmless(tid), take); });
  }
  if (lacks_room) fail(ErrorCode::kBusy, "there is no spare room near the code that it runs");
  fail(ErrorCode::kBusy, "none of its threads was at a safe place to make a system call");
}

}  // namespace memimg
