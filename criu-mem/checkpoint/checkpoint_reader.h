#pragma once

#include "criu-mem/files/mapped_files.h"
#include "criu-mem/model/snapshot_data.h"
#include "images/format/chain.h"

namespace memimg {

// Says what the user probably meant if `place` is not a checkpoint.
std::shared_ptr<Chain> open_chain(const std::shared_ptr<Store>& store, const std::string& place,
                                  Chain::Access access = Chain::Access::kRead);

// The processes, mappings and stored pages of a level, ours or CRIU's. Mapped files are not looked
// for, and nothing is composed.
std::shared_ptr<SnapshotData> read_checkpoint(const std::shared_ptr<Chain>& chain);

// Finds mapped files, and composes. With `salvage`, first marks every damaged page as missing.
void complete_checkpoint(SnapshotData& data, const FileSearch& search, bool salvage,
                         const Progress& progress);

// Newest first.
std::vector<ChainLevel> describe_levels(const Chain& chain);

}  // namespace memimg
