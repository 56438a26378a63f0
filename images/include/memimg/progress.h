#pragma once

#include <cstdint>
#include <functional>

namespace memimg {

// Told the bytes done so far in the current stage of a long operation. Return false to cancel: the
// operation then cleans up and throws kCancelled. Calls come from any thread, one at a time, and
// possibly while the target is frozen, so do not block. A wait calls it with a total of 0.
using Progress = std::function<bool(uint64_t done, uint64_t total)>;

}  // namespace memimg
