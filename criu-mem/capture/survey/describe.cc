#include "criu-mem/capture/survey/describe.h"

#include <sys/sysinfo.h>
#include <sys/utsname.h>
#include <unistd.h>

#include "criu-mem/capture/freezing/registers.h"
#include "criu-mem/capture/kernel/procfs.h"
#include "images/util/text.h"

namespace memimg {
namespace {

// Numbered as in proc(5).
enum StatField : size_t {
  kUserTicks = 14,
  kSystemTicks = 15,
  kNice = 19,
  kCodeStart = 26,
  kStackStart = 28,
  kDataStart = 45,
  kHeapStart = 47,
  kArgumentsStart = 48,
  kEnvironmentStart = 50,
};

// 0 for an id that is not visible that far down.
int id_at(const ProcFields& status, std::string_view key, size_t depth) {
  const std::vector<int> ids = status.numbers(key);
  return depth < ids.size() ? ids[depth] : 0;
}

// Kernels without pid namespaces have no NSpid line.
int own_id(const ProcFields& status, size_t depth) {
  return depth == 0 ? static_cast<int>(status.number("Pid")) : id_at(status, "NSpid", depth);
}

Thread describe_thread(const FrozenThread& frozen, const ProcFields& status, const ProcStat& stat,
                       size_t depth) {
  const uint64_t microseconds_per_tick = 1'000'000 / sysconf(_SC_CLK_TCK);
  Thread thread;
  thread.tid = own_id(status, depth);
  thread.name = stat.name();
  thread.registers = frozen.registers;
  thread.siginfo = frozen.siginfo;
  thread.blocked_signals = status.number("SigBlk", 16);
  thread.pending_signals = status.number("SigPnd", 16);
  thread.user_us = stat.field(kUserTicks) * microseconds_per_tick;
  thread.system_us = stat.field(kSystemTicks) * microseconds_per_tick;
  return thread;
}

UnstoppedThread describe_unstopped(int tid, size_t depth) {
  UnstoppedThread thread{
      pid_in_namespace(tid, depth), stat_of(tid).name(), describe_wait(tid), {}, {}};
  if (const std::optional<KernelEntry> entry = kernel_entry_of(tid)) {
    thread.pc = entry->pc;
    thread.sp = entry->sp;
  }
  return thread;
}

Landmarks landmarks_of(const ProcStat& stat) {
  const auto range_at = [&](size_t field) {
    return Range{Address(stat.field(field)), Address(stat.field(field + 1))};
  };
  return {range_at(kCodeStart),
          range_at(kDataStart),
          Range::of(Address(stat.field(kHeapStart)), 0),
          range_at(kArgumentsStart),
          range_at(kEnvironmentStart),
          Address(stat.field(kStackStart))};
}

std::string command_line_of(int tid) {
  std::string text(4 * kKiB, '\0');
  text.resize(File::open(proc_path(tid, "cmdline")).read_some_at(0, writable_bytes_of(text)));
  return join_arguments(std::move(text));
}

}  // namespace

size_t namespace_depth(int pid) {
  return std::max<size_t>(ProcFields(read_proc(pid, "status")).numbers("NSpid").size(), 1) - 1;
}

int pid_in_namespace(int pid, size_t depth) {
  return depth == 0 ? pid : own_id(ProcFields(try_read_proc(pid, "status").value_or("")), depth);
}

ProcessRecord describe_process(const FrozenProcess& frozen, size_t depth) {
  const auto read_task = [&](int tid, std::string_view name) {
    return read_proc(frozen.pid, fmt::format("task/{}/{}", tid, name));
  };
  const ProcFields status(read_task(frozen.pid, "status"));
  const ProcStat stat(read_task(frozen.pid, "stat"));
  ProcessRecord process;
  process.host_pid = frozen.pid;
  process.pid = own_id(status, depth);
  process.parent_pid = pid_in_namespace(static_cast<int>(status.number("PPid")), depth);
  process.group = id_at(status, "NSpgid", depth);
  process.session = id_at(status, "NSsid", depth);
  process.uid = status.number("Uid");
  process.gid = status.number("Gid");
  process.nice = static_cast<int>(stat.field(kNice));
  process.name = stat.name();
  if (frozen.is_zombie()) {
    process.state = ProcessState::kZombie;
    return process;
  }

  for (const FrozenThread& thread : frozen.threads) {
    const int tid = thread.stop.tid;
    const ProcStat own_stat = tid == frozen.pid ? stat : ProcStat(read_task(tid, "stat"));
    process.threads.push_back(
        describe_thread(thread, tid == frozen.pid ? status : ProcFields(read_task(tid, "status")),
                        own_stat, depth));
    if (tid == frozen.live_tid()) process.landmarks = landmarks_of(own_stat);
    if (thread.stop.kind == Stop::Kind::kJobControl) process.state = ProcessState::kStopped;
  }
  for (const int tid : frozen.unstopped) {
    process.unstopped.push_back(describe_unstopped(tid, depth));
    if (tid == frozen.live_tid()) process.landmarks = landmarks_of(stat_of(tid));
  }
  process.command_line = command_line_of(frozen.live_tid());
  process.auxv = read_proc(frozen.live_tid(), "auxv");
  process.machine = frozen.threads.empty() ? machine_of_auxv(process.auxv)
                                           : machine_of(frozen.threads.front().registers);
  const std::string filter = try_read_proc(frozen.live_tid(), "coredump_filter").value_or("");
  std::string_view rest = filter;
  process.coredump_filter =
      parse_number<uint32_t>(take_word(rest), 16).value_or(process.coredump_filter);
  return process;
}

std::vector<SystemFact> describe_system() {
  utsname names{};
  uname(&names);
  struct sysinfo usage {};
  sysinfo(&usage);
  const File meminfo = File::try_open("/proc/meminfo");
  const ProcFields memory(meminfo.is_open() ? meminfo.read_to_end() : "");
  return {
      {"kernel", fmt::format("{} {}", names.sysname, names.release)},
      {"machine", names.machine},
      {"host", names.nodename},
      {"cpus", std::to_string(get_nprocs())},
      {"uptime_s", std::to_string(usage.uptime)},
      {"load", fmt::format("{:.2f}", static_cast<double>(usage.loads[0]) / (1 << SI_LOAD_SHIFT))},
      {"memory_total_kib", std::to_string(memory.number("MemTotal"))},
      {"memory_available_kib", std::to_string(memory.number("MemAvailable"))},
  };
}

}  // namespace memimg
