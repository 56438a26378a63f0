#pragma once

#include <memimg/checkpoint.h>

#include "criu-mem/capture/live_capture.h"
#include "images/format/chain.h"

namespace memimg {

// One checkpoint, from a capture that may go on to more.
StoreResult dump_live(LiveCapture& capture, Store& store, const std::string& place,
                      const StoreOptions& options, const std::shared_ptr<Chain>& parent);

// The checkpoint stands whether or not this works, so a failure is only a warning.
void dedup_after_dump(const std::shared_ptr<Store>& store, StoreResult& result);

}  // namespace memimg
