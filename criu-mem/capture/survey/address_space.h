#pragma once

#include "criu-mem/capture/freezing/target_memory.h"
#include "criu-mem/capture/freezing/tracer.h"
#include "criu-mem/capture/kernel/procfs.h"

namespace memimg {

// The address space of a frozen process: its areas, and the means to read them.
struct AddressSpace {
  FrozenProcess process;
  std::vector<Area> areas;
  std::shared_ptr<TargetMemory> memory;  // Null in a zombie.
};

// Whether a capture does without the area's pages.
inline bool is_left_out(const Area& area, const CaptureOptions& options) {
  return area.has(Mapping::kDontDump) && !options.all;
}

}  // namespace memimg
