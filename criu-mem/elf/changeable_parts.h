// The parts of mapped files that must not stand in for what another program's core leaves out.
//
// No other writer keeps every page that a process has changed. createdump chooses pages, and the
// kernel and gcore drop whole mappings for MADV_DONTDUMP or coredump_filter, without saying why.
#pragma once

#include "criu-mem/model/snapshot_builder.h"

namespace memimg {

// The addresses at which a loaded program or library may differ from its file: its variables, and
// what the loader relocates. `snapshot` must have been searched for its files.
RangeSet changeable_parts_of_modules(const SnapshotBuilder& snapshot, const ProcessRecord& process);

}  // namespace memimg
