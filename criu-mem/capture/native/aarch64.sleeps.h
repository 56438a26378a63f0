// The system calls in which a thread sleeps on AArch64, and how it leaves them for a stop.
#pragma once

#include <cstdint>
#include <optional>
#include <span>

#include "criu-mem/capture/native/native.h"

namespace memimg {

// The restart code with which thread `tid` leaves this call for a stop. Nothing unless the call
// sleeps, so that EINTR is a fair result even if it had not begun, and unless making it again keeps
// its deadline.
std::optional<int64_t> restart_code_of(int tid, uint64_t call, std::span<const uint64_t> arguments);

// For Native::sleeps. The kernel rewinds an interrupted call before the stop, and afterwards makes
// it restart_syscall unless the pc has moved. So such a call can be ended, but not repeated.
CallAbi call_abi_of(int tid);
std::optional<Sleep> find_sleep(int tid);
void end_call(int tid, int64_t result);

}  // namespace memimg
