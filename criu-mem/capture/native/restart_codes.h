// The kernel's codes for a system call that was interrupted. A program never sees them.
#pragma once

#include <cstdint>

namespace memimg {

constexpr int64_t kRestartSystem = -512;         // ERESTARTSYS: unless a handler lacks SA_RESTART.
constexpr int64_t kRestartUnlessHandled = -514;  // ERESTARTNOHAND.
constexpr int64_t kRestartFromBlock = -516;      // ERESTART_RESTARTBLOCK: by restart_syscall.

}  // namespace memimg
