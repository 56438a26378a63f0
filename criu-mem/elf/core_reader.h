#pragma once

#include "criu-mem/model/snapshot_builder.h"

namespace memimg {

// A core of any machine and system, but for its mapped files. What a truncated one has lost is
// missing memory.
SnapshotBuilder read_core(const File& file);

}  // namespace memimg
