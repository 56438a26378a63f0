// To make a system call in a process, CRIU patches the start of its first executable mapping for a
// moment. A socket that only refers to that page, and has yet to be read, shows the patch.
#pragma once

#include <chrono>
#include <optional>

#include <memimg/address.h>

#include "images/util/buffer.h"

namespace memimg {

// A Connection::Judge for one read of whole pages. Any of them may be the patched one, as CRIU does
// not say where its mappings start or which are executable.
class PatchJudge {
 public:
  PatchJudge(Address start, uint64_t page_size) : start_(start), page_size_(page_size) {}

  // Throws if a patch stays, as it does when the page was copied on its way here.
  size_t operator()(Bytes so_far, size_t kept);

 private:
  bool has_waited(size_t offset, std::chrono::milliseconds patience);

  Address start_;
  uint64_t page_size_;
  std::optional<size_t> held_at_;
  std::chrono::steady_clock::time_point held_since_;
};

}  // namespace memimg
