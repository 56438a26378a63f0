#pragma once

#include "criu-mem/model/parking.h"
#include "criu-mem/model/records.h"

namespace memimg {

// Rewrites the `images` of an x86-64 or arm64 process so that CRIU restores it parked.
Parking park_in_images(const Process& process, uint64_t page_size, DirectoryLayout& images);

}  // namespace memimg
