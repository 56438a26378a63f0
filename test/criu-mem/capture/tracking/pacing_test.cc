// When a live capture stops copying.
#include "criu-mem/capture/tracking/pacing.h"

#include "test/support/harness.h"

namespace memimg::test {
namespace {

// The passes that are made of a target which offers `first` bytes, and then `percent` of the last.
size_t passes_for(uint64_t first, uint64_t percent, bool all_vouch = true) {
  std::vector<uint64_t> found;
  while (is_worth_another_pass(found, all_vouch) && found.size() < 100)
    found.push_back(found.empty() ? first : found.back() * percent / 100);
  return found.size();
}

TEST_CASE("passes end when little is left, when they stop gaining, or at eight", "[tracking]") {
  CHECK(passes_for(0, 0) == 1);
  CHECK(passes_for(256 * kKiB, 50) == 1);
  CHECK(passes_for(260 * kKiB, 50) == 2);
  CHECK(passes_for(kGiB, 1) == 3);    // 1 GiB, 10 MiB, 105 KiB.
  CHECK(passes_for(kGiB, 100) == 2);  // It writes as fast as we copy.
  CHECK(passes_for(kGiB, 200) == 2);
  CHECK(passes_for(kGiB, 76) == 2);
  CHECK(passes_for(kGiB, 75) == 8);
  CHECK(passes_for(kGiB, 50, /*all_vouch=*/false) == 1);
}

TEST_CASE("a freeze is the final one only if little is new, or if no other may follow",
          "[tracking]") {
  CHECK(should_finish({.number = 1, .new_bytes = 32 * kMiB, .has_copied = true}, false));
  CHECK_FALSE(should_finish({.number = 1, .new_bytes = 33 * kMiB, .has_copied = true}, false));
  CHECK_FALSE(should_finish({.number = 1, .new_bytes = 0, .has_copied = false}, false));
  CHECK_FALSE(should_finish({.number = 2, .lacks_tracker = true, .has_copied = true}, false));

  // A target that never settles is frozen three times, and a dying one once.
  FreezeFindings restless{.number = 1, .new_bytes = kGiB, .lacks_tracker = true};
  CHECK(should_finish(restless, /*is_dying=*/true));
  while (!should_finish(restless, false) && restless.number < 100) ++restless.number;
  CHECK(restless.number == 3);
  CHECK(is_last_chance(3, false));
  CHECK_FALSE(is_last_chance(2, false));
}

}  // namespace
}  // namespace memimg::test
