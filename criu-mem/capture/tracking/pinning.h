// Pinned pages. The kernel or a device writes to one without a fault, so no tracker sees the write.
#pragma once

#include "criu-mem/capture/kernel/procfs.h"

namespace memimg {

// What a process's descriptors say about tracking it.
struct DescriptorHints {
  bool may_pin_pages = false;  // Beyond the end of a system call.
  bool has_userfaultfd = false;
};
// It takes some system calls for each descriptor, so it is not for a freeze.
DescriptorHints inspect_descriptors(int tid);

// The same question, from what is cheap to see in a freeze: rings, devices, and pages that are
// counted as pinned. These outlast a descriptor that was closed.
bool shows_pinning(int tid, std::span<const Area> areas);

// The threads that may hold a pin for the length of a system call, as a read from a FUSE or network
// filesystem does: all but those that sleep in a call which has no buffer to fill.
std::vector<int> threads_that_may_hold_pins(int pid);

}  // namespace memimg
