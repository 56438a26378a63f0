#pragma once

#include "criu-mem/model/snapshot_data.h"
#include "images/runs/layout.h"

namespace memimg {

// The images that describe processes, threads, mappings and files, in CRIU's format.
DirectoryLayout lay_out_metadata(const SnapshotData& data);

// The id in files.img of the file with this index.
inline uint32_t file_id_of(size_t index) { return index + 1; }

}  // namespace memimg
