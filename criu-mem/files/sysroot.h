#pragma once

#include "criu-mem/model/snapshot_data.h"

namespace memimg {

// As the public function of this name.
std::optional<std::string> write_sysroot(const SnapshotData& data, int pid,
                                         const std::string& directory);

}  // namespace memimg
