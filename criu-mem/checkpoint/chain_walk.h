// Following one process through a chain, oldest level first. A level costs the same at any depth.
#pragma once

#include "criu-mem/model/activity.h"
#include "criu-mem/model/snapshot_data.h"
#include "images/format/chain.h"

namespace memimg {

// In both, `process` is as the newest level has it, and `visit` gets each level's index in the
// chain.

// It reads no page.
void walk_activity(const Chain& chain, const ProcessRecord& process,
                   const std::function<void(size_t level, const Activity&)>& visit);

// `memory` covers what was mapped of `window`, and lasts until the end of the next call. It is left
// to a file only if `newest`, the chain's snapshot, has found that very file. Returning false ends
// the walk.
void walk_memory(Chain& chain, const SnapshotData& newest, const ProcessRecord& process,
                 Range window,
                 const std::function<bool(size_t level, const RunMap& memory)>& visit);

}  // namespace memimg
