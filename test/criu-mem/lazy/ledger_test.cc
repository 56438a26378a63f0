#include "criu-mem/lazy/ledger.h"

#include <random>

#include "test/support/harness.h"

namespace memimg::test {
namespace {

TEST_CASE("a ledger agrees with an array of each page's state", "[lazy]") {
  enum State { kNotOwed, kUnclaimed, kClaimed };
  constexpr uint64_t kSize = 200;
  std::mt19937_64 random(GENERATE(1, 2, 3));
  std::vector<State> model(kSize);
  RangeSet owed;
  for (uint64_t at = 0; at < kSize; ++at) {
    if (random() % 5 == 0) continue;
    model[at] = kUnclaimed;
    owed.add(Range::of(Address(at), 1));
  }
  Ledger ledger(owed);
  for (int step = 0; step < 300; ++step) {
    const uint64_t first = random() % (kSize - 20);
    const std::span part = std::span(model).subspan(first, random() % 20);
    const Range range = Range::of(Address(first), part.size());
    REQUIRE(ledger.owes(range) == (std::ranges::count(part, kNotOwed) < std::ssize(part)));
    REQUIRE(ledger.is_claimed(range) == (std::ranges::count(part, kClaimed) > 0));
    if (step % 3 == 0) {
      const uint64_t most = 1 + random() % 10;
      RangeSet expected;
      for (uint64_t i = 0; i < part.size() && expected.bytes() < most; ++i) {
        if (part[i] != kUnclaimed) continue;
        part[i] = kClaimed;
        expected.add(Range::of(range.start + i, 1));
      }
      REQUIRE(RangeSet(ledger.claim(range, most)) == expected);
    } else {
      step % 3 == 1 ? ledger.note_given(range) : ledger.give_up(range);
      std::ranges::replace(part, kClaimed, step % 3 == 1 ? kNotOwed : kUnclaimed);
    }
  }
}

}  // namespace
}  // namespace memimg::test
