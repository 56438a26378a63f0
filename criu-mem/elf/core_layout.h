#pragma once

#include <memimg/core.h>

#include "criu-mem/model/snapshot_data.h"
#include "images/runs/layout.h"

namespace memimg {

// A core with every offset fixed and no byte read yet.
struct CoreLayout {
  FileLayout file;
  CoreResult result;
};

CoreLayout lay_out_core(const SnapshotData& data, const CoreOptions& options);

}  // namespace memimg
