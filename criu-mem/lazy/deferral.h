// Choosing the pages that come through a userfaultfd. Each result has every live process.
#pragma once

#include "criu-mem/model/snapshot_data.h"

namespace memimg {

// Whether the process can run before it has all its pages, which takes tracing its system calls.
bool can_run_early(const Process& process);

// All that can come after the processes run, but for a `working_set`.
PagesByProcess defer_all_but(const SnapshotData& data, const PagesByProcess& working_set);

// All that can, but for mappings that a process has in common with its parent: CRIU makes their
// equal pages one again, and a userfaultfd cannot.
PagesByProcess defer_unshared(const SnapshotData& data);

uint64_t bytes_in(const PagesByProcess& pages);

}  // namespace memimg
