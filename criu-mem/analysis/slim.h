#pragma once

#include <memimg/core.h>

namespace memimg {

// As slim(), but a frozen target stays frozen.
Snapshot slim_without_resuming(const Snapshot& snapshot, const SlimOptions& options = {});

}  // namespace memimg
