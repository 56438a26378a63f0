#pragma once

#include "criu-mem/model/snapshot_builder.h"

namespace memimg {

// A Linux or FreeBSD core, but for its mapped files. What a truncated one has lost is missing
// memory.
SnapshotBuilder read_core(const File& file);

}  // namespace memimg
