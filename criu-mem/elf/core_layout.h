#pragma once

#include <memimg/core.h>

#include "criu-mem/model/snapshot_data.h"
#include "images/runs/backings.h"

namespace memimg {

// A core with every offset fixed and no byte read yet.
struct CoreLayout {
  RunMap file;  // By offset in the core, with no gaps.
  CoreResult result;
  std::unique_ptr<StringBacking> headers;
};

CoreLayout lay_out_core(const SnapshotData& data, const CoreOptions& options);

}  // namespace memimg
