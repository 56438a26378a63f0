#pragma once

#include <deque>
#include <set>

#include "criu-mem/analysis/thread_pointers.h"

namespace memimg {

// Finds the stacks of a process that are in use: each thread's current one, and those that a signal
// interrupted or a coroutine parked. It does not unwind, which would be too slow for a freeze. It
// looks for saved stack pointers, and believes one if return addresses are where it points.
class StackFinder {
 public:
  // At most `stack_bytes` of each stack are taken, from its innermost frame.
  StackFinder(const ProcessView& view, const ThreadPointers& pointers, uint64_t stack_bytes);

  // Looks in `variables`, and in a bounded number of the objects that they and the stacks lead to.
  void search_from(const std::vector<Range>& variables);
  // For a thread that is away from its own stack, in case nothing says where it left off.
  void add_abandoned_stacks();

  // Those of the threads come first, in their order. One may be empty.
  const std::vector<Range>& stacks() const { return stacks_; }
  // The saved registers, and the pointers that lead to them.
  const std::vector<Range>& trails() const { return trails_; }

  Range stack_from(Address sp) const;

 private:
  // What says that a word is a saved stack pointer.
  enum class Evidence { kNone, kContext, kSignalFrame };

  // Some memory to look through.
  struct Object {
    Range range;
    Address pointer_at;  // What led here, if not a stack or a variable itself.
    size_t parent = 0;
    int depth = 0;
    bool is_in_leaf_handler = false;
  };

  void scan(size_t index);
  bool is_trampoline(uint64_t word) const;
  Evidence evidence_for(std::span<const uint64_t> words, size_t sp_index,
                        bool is_past_handler) const;
  std::optional<Address> declared_top(std::span<const uint64_t> words, size_t sp_index) const;
  bool add_stack(Address sp, Evidence evidence, std::optional<Address> top = {});
  std::optional<Address> last_return_address(Range stack, Address sp, Evidence evidence) const;
  void add_trail(size_t index, Range last);
  Address own_top(const Thread& thread) const;

  const ProcessView& view_;
  const Abi& abi_;
  const ThreadPointers& thread_pointers_;
  uint64_t stack_bytes_;
  uint64_t budget_;
  std::set<Address> tops_;  // Of the threads' own stacks.
  RangeSet in_use_;         // The stacks so far, with what is beyond `stack_bytes` of the threads'.
  RangeSet dead_;           // Below the threads' stack pointers.
  std::set<std::pair<Address, Evidence>> tried_;
  std::deque<Object> objects_;
  size_t followed_ = 0;
  bool follows_pointers_ = false;
  std::vector<Range> stacks_;
  std::vector<Range> trails_;
};

}  // namespace memimg
