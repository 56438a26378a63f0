#pragma once

#include "criu-mem/model/snapshot_data.h"

namespace memimg {

// A copy in which each process has only what `wanted` gives for it, plus what is in files. It reads
// nothing from a target afterwards.
std::shared_ptr<const SnapshotData> excerpt(
    const SnapshotData& source, const std::function<RangeSet(const ProcessRecord&)>& wanted,
    const std::string& scratch_directory = {});

}  // namespace memimg
