// When a live capture stops copying. These decide from numbers alone.
#pragma once

#include <cstdint>
#include <span>

namespace memimg {

// Whether to make another pass beside the running target. `found` has the bytes that each pass
// since the last freeze found to copy. Passes end when one finds little, or not much less than the
// one before, or when there have been many. If some tracker vouches for nothing, every pass would
// find everything, so there is one.
bool is_worth_another_pass(std::span<const uint64_t> found, bool all_vouch);

// What a freeze has learnt, once the trackers are up to date with the mappings.
struct FreezeFindings {
  int number = 1;              // In this capture.
  uint64_t new_bytes = 0;      // Of address space that no pass has been over.
  bool lacks_tracker = false;  // Some process may get one at a later freeze.
  bool has_copied = false;     // Whether the target has had a chance to be copied while it ran.
};

// Whether no freeze may follow this one, whatever it finds.
bool is_last_chance(int freeze_number, bool is_dying);
// Whether to copy the rest in this freeze, rather than let the target run and make more passes.
bool should_finish(const FreezeFindings& findings, bool is_dying);

}  // namespace memimg
