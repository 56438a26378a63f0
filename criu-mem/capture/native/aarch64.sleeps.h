// The system calls in which a thread can be borrowed on AArch64.
#pragma once

#include <cstdint>
#include <optional>
#include <span>

namespace memimg {

// The restart code with which thread `tid` leaves this call for a stop. Nothing unless the call
// sleeps, so that EINTR is a fair result even if it had not begun, and unless making it again keeps
// its deadline.
std::optional<int64_t> restart_code_of(int tid, uint64_t call, std::span<const uint64_t> arguments);

}  // namespace memimg
