#include "criu-mem/capture/tracking/pacing.h"

#include "images/util/bytes.h"

namespace memimg {

bool is_worth_another_pass(std::span<const uint64_t> found, bool all_vouch) {
  constexpr uint64_t kFewBytes = 256 * kKiB;
  constexpr size_t kMostPasses = 8;
  if (found.empty()) return true;
  const bool is_shrinking = found.size() == 1 || found.back() <= found[found.size() - 2] / 4 * 3;
  return all_vouch && found.back() > kFewBytes && is_shrinking && found.size() < kMostPasses;
}

bool is_last_chance(int freeze_number, bool is_dying) {
  constexpr int kMostFreezes = 3;
  return is_dying || freeze_number >= kMostFreezes;
}

bool should_finish(const FreezeFindings& findings, bool is_dying) {
  constexpr uint64_t kMostNewBytes = 32 * kMiB;
  return is_last_chance(findings.number, is_dying) ||
         (findings.has_copied && !findings.lacks_tracker && findings.new_bytes <= kMostNewBytes);
}

}  // namespace memimg
