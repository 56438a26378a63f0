#include "criu-mem/capture/freezing/lazy_wait.h"

#include "criu-mem/capture/kernel/procfs.h"
#include "criu-mem/capture/kernel/ptrace.h"

namespace memimg {
namespace {

bool is_being_restored(int pid) {
  const ProcFields status(try_read_proc(pid, "status").value_or(""));
  const auto tracer = static_cast<int>(status.number("TracerPid"));
  return tracer != 0 && stat_of(tracer).name() == kLazyTracerName;
}

}  // namespace

void check_not_being_restored(int pid) {
  if (!is_being_restored(pid)) return;
  fail(ErrorCode::kBusy,
       "process {} is still being restored lazily; try again when it has all its pages, or {}", pid,
       describe(Remedy::kRaiseTimeout));
}

void await_lazy_restore(int pid, const CaptureOptions& options) {
  const auto deadline = std::chrono::steady_clock::now() + options.timeout;
  for (const int each : options.tree ? list_tree(pid) : std::vector{pid}) {
    if (!wait_until([&] { return !is_being_restored(each); }, [&] { return deadline; }))
      check_not_being_restored(each);
  }
}

}  // namespace memimg
