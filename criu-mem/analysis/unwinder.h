#pragma once

#include <memimg/analysis.h>

#include "criu-mem/model/snapshot_data.h"

namespace memimg {

// Fills in the report's modules and stacks, with libdw.
void unwind(const SnapshotData& data, const ProcessRecord& process, Report& report);

}  // namespace memimg
