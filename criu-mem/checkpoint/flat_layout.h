#pragma once

#include "criu-mem/model/snapshot_data.h"

namespace memimg {

// A snapshot as the directory that stock CRIU reads: plain pages, no parent, and nothing of
// memimg's own, so no hashes or attachments. CRIU restores from it if CRIU took the snapshot. No
// page is read yet; the layout points into `data`.
DirectoryLayout lay_out_flat_directory(const SnapshotData& data);

}  // namespace memimg
