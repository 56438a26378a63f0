// Which system calls must wait for pages while a process is being restored lazily.
#pragma once

#include <array>
#include <functional>
#include <optional>

#include "criu-mem/model/records.h"

namespace memimg {

// A system call of this machine's own 64-bit kind, as a thread enters it.
struct EnteredCall {
  uint64_t number = 0;
  std::array<uint64_t, 6> arguments = {};
};

// What a call has to wait for.
struct CallNeeds {
  // The addresses whose pages it may move, drop or guard, or use in a way that cannot wait.
  std::vector<Range> ranges = {};
  // Whether the whole restore must be over instead: every page in, the userfaultfd closed and the
  // tracer gone.
  bool whole_restore = false;
};

// Reads a word of the caller's memory. Nothing if it cannot.
using PeekWord = std::function<std::optional<uint64_t>(Address)>;

// `heap` is the process's brk area in the checkpoint.
CallNeeds needs_of(const EnteredCall& call, Range heap, const PeekWord& peek);

}  // namespace memimg
