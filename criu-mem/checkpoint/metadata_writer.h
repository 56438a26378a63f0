#pragma once

#include "criu-mem/model/snapshot_data.h"
#include "images/format/level_writer.h"

namespace memimg {

// Adds the images that describe processes, threads, mappings and files, in CRIU's format.
void write_metadata(const SnapshotData& data, LevelWriter& level_writer);

// The id in files.img of the file with this index.
inline uint32_t file_id_of(size_t index) { return index + 1; }

}  // namespace memimg
