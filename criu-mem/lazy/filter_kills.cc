#include "criu-mem/lazy/filter_kills.h"

#include <linux/seccomp.h>
#include <sys/syscall.h>

namespace memimg {

bool FilterKills::may_kill(int tid, const EnteredCall& call) {
  try {
    if (!by_tid_.contains(tid))
      by_tid_.emplace(tid, read_seccomp_filters(tid, ProcFields(read_proc(tid, "status"))));
  } catch (const Error&) {
    return true;
  }
  SystemCall known{"", static_cast<uint32_t>(call.number), {}};
  std::ranges::copy(call.arguments, known.arguments.begin());
  const uint32_t action = seccomp_verdict(by_tid_[tid], kNative.injector->audit_arch, known)
                              .value_or(SECCOMP_RET_KILL_PROCESS) &
                          SECCOMP_RET_ACTION_FULL;
  if (call.number == SYS_exit) by_tid_.erase(tid);
  // The kernel kills for an action that it does not know.
  constexpr auto kMild =
      std::to_array<uint32_t>({SECCOMP_RET_ALLOW, SECCOMP_RET_LOG, SECCOMP_RET_TRACE,
                               SECCOMP_RET_USER_NOTIF, SECCOMP_RET_ERRNO, SECCOMP_RET_TRAP});
  return std::ranges::count(kMild, action) == 0;
}

}  // namespace memimg
