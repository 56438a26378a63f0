#pragma once

#include <memimg/core.h>

namespace memimg {

// As slim(), but a frozen target stays frozen until either snapshot is resumed, or both end.
Snapshot slim_without_resuming(const Snapshot& snapshot, const SlimOptions& options = {});

}  // namespace memimg
