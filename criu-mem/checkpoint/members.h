// The members of a container's archive, as a checkpoint keeps them: all in one page set.
//
// A page is inherited only from the same address, and one byte more in a tar file would move all
// that follows. So a member that is a tar is cut between its own files, and each piece goes to an
// address that depends only on its first file's name.
#pragma once

#include "criu-mem/model/snapshot_data.h"
#include "images/format/chain.h"
#include "images/format/page_set.h"

namespace memimg {

inline constexpr const char* kMembersSet = "members";

// Lists them in `manifest`. The set points into `members`.
PageSet lay_out_members(const std::vector<FolderEntry>& members, pb::Manifest& manifest);

// Those of the chain's newest level.
std::vector<FolderEntry> read_members(const std::shared_ptr<Chain>& chain);

}  // namespace memimg
