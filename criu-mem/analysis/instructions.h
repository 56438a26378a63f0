// The few instructions that say how a stack is laid out: calls, and those that build a frame.
#pragma once

#include "criu-mem/analysis/process_view.h"

namespace memimg {

// Whether a word of a stack could be a return address: it points just after a call. Nothing if it
// points at code that is missing.
std::optional<bool> follows_call(const ProcessView& view, uint64_t word);

// The function that the call before `return_address` names. Only x86's direct calls are decoded.
std::optional<Address> called_function(const ProcessView& view, Address return_address);

// What one instruction does towards building a frame.
struct Instruction {
  // A register, with a distance above the stack pointer that the instruction leaves.
  struct Place {
    size_t slot;
    int64_t offset;
  };

  uint64_t size = 4;
  uint64_t stack_taken = 0;
  std::vector<Place> saves = {};
  std::optional<Place> frame_pointer = {};  // It points that register there.
};

// Nothing if the code is missing, or its length is not known. That of ppc64 and s390x is not
// decoded.
std::optional<Instruction> decode_instruction(const ProcessView& view, Address address,
                                              bool is_thumb);

}  // namespace memimg
