#pragma once

#include "criu-mem/model/snapshot_data.h"
#include "criu-mem/operations/source.h"

namespace memimg {

Snapshot open_source(const Source& source, const OpenOptions& options);

// For handing to CRIU, which finds mapped files by itself. Throws unless it can be restored.
std::shared_ptr<const SnapshotData> open_restorable(const std::string& name,
                                                    const OpenOptions& options);

}  // namespace memimg
