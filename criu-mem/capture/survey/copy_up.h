// The first write to a file of an overlay's lower layer copies it up. Mappings that were made
// before keep the lower file, while every path, /proc/PID/map_files included, leads to the copy;
// and both show one inode number.
#pragma once

#include "criu-mem/capture/survey/address_space.h"
#include "criu-mem/capture/survey/live_file.h"

namespace memimg {

// A time at or before that of every mapping that the process has, inherited ones too.
int64_t earliest_mapping_ns(int pid);

// Whether the area maps the file that `file` opens. Nothing if it has no page to tell by.
std::optional<bool> maps_current_copy(const AddressSpace& space, const Area& area,
                                      const LiveFile& file, int64_t earliest_ns);

}  // namespace memimg
