// Finding a frame's caller by DWARF's call frame information. libdw parses the rules, and this
// applies them.
#pragma once

#include <elfutils/libdw.h>

#include "criu-mem/analysis/process_view.h"
#include "criu-mem/analysis/registers.h"

namespace memimg {

// What the tables that a compiler wrote say of a frame's caller.
struct Step {
  std::optional<Registers> caller;     // None for the outermost frame, or if the rules fail.
  std::optional<Address> lacked = {};  // A word that they needed, and that is missing.
};

// `rules` are those for the frame's place, in a module that was loaded with `bias`.
Step step_by_rules(const ProcessView& view, Dwarf_Frame* rules, uint64_t bias,
                   const Registers& frame);

}  // namespace memimg
