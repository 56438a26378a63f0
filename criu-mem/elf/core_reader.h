#pragma once

#include "criu-mem/model/snapshot_data.h"

namespace memimg {

// A Linux or FreeBSD core, composed. What a truncated one has lost is missing memory.
std::shared_ptr<SnapshotData> read_core(const File& file, const std::string& sysroot);

}  // namespace memimg
