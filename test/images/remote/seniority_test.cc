#include "images/remote/seniority.h"

#include <random>

#include "test/support/harness.h"

namespace memimg::test {
namespace {

using Seconds = std::chrono::seconds;
using Verdicts = std::vector<bool>;

TEST_CASE("a checkpoint's time counts unless something speaks against its clock", "[remote]") {
  const Dating early{Seconds(1000)};
  const Dating late{Seconds(1100)};
  CHECK(find_superseded({late, early}, 1) == Verdicts{false, true});
  CHECK(find_superseded({late, early}, 2) == Verdicts{false, false});
  CHECK(find_superseded({early, early}, 1) == Verdicts{false, false});
  // An old checkpoint that was stored later stays old.
  CHECK(find_superseded({{late.time, {}, Seconds(1101)}, {early.time, {}, Seconds(9000)}}, 1) ==
        Verdicts{false, true});
  // One from the server's future is no newer than its storing.
  CHECK(find_superseded({{Seconds(1600), {}, Seconds(1000)}, late}, 1) == Verdicts{true, false});
  // A slow clock may have dated it, or it may have been copied by a node with a slow clock.
  CHECK(find_superseded({{early.time, Seconds(-600)}, late}, 1) == Verdicts{false, false});
  CHECK(find_superseded({{early.time, Seconds(-600)}, {late.time, Seconds(-601)}}, 1) ==
        Verdicts{true, false});
  // Order beats time, and a contradiction takes nobody else's place.
  const Dating successor{.time = early.time, .follows = {0}};
  CHECK(find_superseded({late, successor, {Seconds(1050)}}, 1) == Verdicts{true, false, false});
  // A higher number with an earlier time may be a copy from another watch.
  CHECK(find_superseded({late, {.time = early.time, .follows = {0}, .by_number_alone = 0}}, 1) ==
        Verdicts{false, false});
  CHECK(find_superseded({{.follows = {1}}, {.follows = {0}}}, 1) == Verdicts{false, false});
  CHECK(find_superseded({early, {.time = late.time, .follows = {0}, .is_usable = false}}, 1) ==
        Verdicts{false, false});
}

TEST_CASE("whatever the nodes' clocks do, the checkpoints that were taken last stay", "[remote]") {
  for (int seed = 0; seed < repetitions(2000); ++seed) {
    CAPTURE(seed);
    std::mt19937 random(seed);
    const auto any_error = [&] {
      return Seconds(std::array{0, 0, 600, -600, 40, -90'000}[random() % 6]);
    };
    std::array<Seconds, 3> errors{any_error(), any_error(), any_error()};
    std::array<std::optional<size_t>, 3> newest_of_node;
    // In the order in which they were taken.
    std::vector<Dating> checkpoints;
    Seconds now(1'000'000);
    for (size_t i = 0; i < 12; ++i) {
      const size_t node = random() % errors.size();
      if (random() % 4 == 0) errors[node] = any_error();
      now += Seconds(1 + random() % 400);
      Dating& one = checkpoints.emplace_back(Dating{now + errors[node], errors[node]});
      if (seed % 2 == 0) one.stored_at = now + Seconds(random() % 1000);
      if (const auto before = std::exchange(newest_of_node[node], i); before && node > 0)
        one.follows = {*before};
    }
    const size_t keep = 1 + random() % 3;
    const Verdicts is_superseded = find_superseded(checkpoints, keep);
    for (size_t i = 0; i < keep; ++i) REQUIRE_FALSE(is_superseded[checkpoints.size() - 1 - i]);
  }
}

}  // namespace
}  // namespace memimg::test
