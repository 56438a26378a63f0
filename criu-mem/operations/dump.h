#pragma once

#include <memimg/checkpoint.h>

#include "criu-mem/capture/target.h"

namespace memimg {

// One checkpoint of a target that may outlive it.
StoreResult dump_target(Target& target, Store& store, const std::string& directory,
                        const DumpOptions& options, const std::shared_ptr<Chain>& parent);

// The checkpoint stands whether or not this works, so a failure is only a warning.
void dedup_after_dump(const std::shared_ptr<Store>& store, StoreResult& result);

}  // namespace memimg
