// From what the user typed to a snapshot.
#pragma once

#include "criu-mem/model/snapshot_data.h"
#include "criu-mem/operations/source.h"

namespace memimg {

std::shared_ptr<SnapshotData> open_source(const Source& source, const OpenOptions& options);

}  // namespace memimg
