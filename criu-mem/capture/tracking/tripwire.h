// A tripwire on a shared object, for changes that no page table sees: write, splice, truncate,
// fallocate and MADV_REMOVE, by any process.
//
// It is a file capability, which the kernel removes at each of those but not at a write through a
// mapping. It grants nothing, and it belongs to a user that no namespace has as its root, so exec
// ignores it. File times would not do, since a write fault changes them too; nor would inotify,
// which hears nothing of a memfd on recent kernels.
#pragma once

#include "images/util/file.h"

namespace memimg {

// Waits for a write that is under way. False if the object has capabilities of its own, or if we
// or its filesystem cannot set any.
bool set_tripwire(const File& object);
bool has_tripwire(const File& object);
void remove_tripwire(const File& object);

}  // namespace memimg
