// The system call that a stopped thread is in on x86-64, and how the thread leaves it.
#pragma once

#include "criu-mem/capture/native/native.h"

namespace memimg {

// Whether the call has i386's numbers and registers. A 64-bit program can make such a call too.
bool is_in_32_bit_call(int tid);

// For Native::sleeps.
CallAbi call_abi_of(int tid);
std::optional<Sleep> find_sleep(int tid);
void repeat_call(int tid);
void end_call(int tid, int64_t result);

}  // namespace memimg
