// Finding a frame's caller by ARM's exception index, which 32-bit ARM has in place of .eh_frame.
#pragma once

#include "criu-mem/analysis/process_view.h"
#include "criu-mem/analysis/registers.h"

namespace memimg {

// `index` is the PT_ARM_EXIDX segment of the frame's module. Nothing if it has no rules for the
// frame.
std::optional<Registers> step_by_arm_index(const ProcessView& view, Range index,
                                           const Registers& frame);

}  // namespace memimg
