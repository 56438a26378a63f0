#pragma once

#include "criu-mem/model/snapshot_builder.h"
#include "images/format/chain.h"

namespace memimg {

// The newest level of a chain, ours or CRIU's, but for its mapped files. If the chain was opened to
// be salvaged, it first reads every page, and marks the damaged ones as missing.
SnapshotBuilder read_checkpoint(const std::shared_ptr<Chain>& chain, const Progress& progress = {});
// CRIU does not record them, but they are on the stacks.
void find_command_lines(SnapshotBuilder& data);

}  // namespace memimg
