// Opening and describing a chain of checkpoints, without reading its processes.
#pragma once

#include <memimg/snapshot.h>

#include "images/format/chain.h"
#include "proto/memory.pb.h"

namespace memimg {

// Says what the user probably meant if `place` is not a checkpoint.
std::shared_ptr<Chain> open_chain(const std::shared_ptr<Store>& store, const std::string& place,
                                  Chain::Access access = Chain::Access::kRead);

// Newest first.
std::vector<ChainLevel> describe_levels(const Chain& chain);

// From the 64-bit words that CRIU keeps it in, whatever the process's word size.
std::string raw_auxv(const pb::AddressSpace& space);

}  // namespace memimg
