#pragma once

#include "criu-mem/analysis/process_view.h"

namespace memimg {

// By thread id.
using ThreadPointers = std::map<int, Address>;

// Of each thread for which it can be found. A core of 32-bit ARM has no register for it, nor has
// qemu-user's of aarch64; then it comes from glibc's lists of threads.
ThreadPointers find_thread_pointers(const ProcessView& view);

}  // namespace memimg
