#pragma once

#include "criu-mem/model/snapshot_builder.h"

namespace memimg {

// A core of any machine and system. `find_files` is to give it its mapped files. What a truncated
// core has lost is missing memory, and so is what a core leaves out and no file can stand in for.
SnapshotBuilder read_core(const File& file,
                          const std::function<void(SnapshotBuilder&)>& find_files);

}  // namespace memimg
