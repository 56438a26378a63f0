// Finding the caller of a frame whose code has no unwind tables: generated code, a module whose
// file is absent, and much C on ARM, on riscv64 and with musl.
#pragma once

#include "criu-mem/analysis/process_view.h"
#include "criu-mem/analysis/registers.h"

namespace memimg {

// Whether a call or a signal could have left `caller`, as far as its code shows.
bool is_plausible_caller(const ProcessView& view, const Registers& caller);

// For a frame that has only just been called, and so has put nothing on the stack.
std::optional<Registers> step_from_entry(const ProcessView& view, const Registers& frame);

// By the first instructions of its function, which is looked for if `function` is not known.
std::optional<Registers> step_by_prologue(const ProcessView& view, std::optional<Address> function,
                                          const Registers& frame);

// By the chain of frame pointers.
std::optional<Registers> step_by_frame_pointer(const ProcessView& view, const Registers& frame);

// By the first return address on the stack, and below `limit`. It could be one that an earlier call
// left there, so this is the last resort.
std::optional<Registers> step_by_search(const ProcessView& view, const Registers& frame,
                                        Address limit);

}  // namespace memimg
