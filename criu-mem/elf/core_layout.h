#pragma once

#include <memimg/core.h>

#include "criu-mem/model/file_evidence.h"
#include "images/runs/layout.h"

namespace memimg {

// A core with every offset fixed and no byte read yet.
struct CoreLayout {
  FileLayout file;
  CoreResult result;
};

CoreLayout lay_out_core(const SnapshotData& data, const CoreOptions& options, Digests digests);

}  // namespace memimg
