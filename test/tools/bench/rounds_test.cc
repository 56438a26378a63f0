// How the benchmark takes its samples.
#include "tools/bench/rounds.h"

#include <set>

#include "test/support/harness.h"

namespace memimg::bench {
namespace {

TEST_CASE("each round gives each contender one turn, in any order", "[bench]") {
  constexpr size_t kRounds = 300;
  std::string turns;
  std::vector<Contender> contenders;
  for (const char* name : {"a", "b", "c"}) {
    contenders.push_back({name, [&turns, name] {
                            const size_t round = turns.size() / 3;
                            turns += name;
                            return Readings{{"round", static_cast<double>(round)}};
                          }});
  }
  Results results = compare({kRounds, [](Start) {}}, contenders);
  std::set<std::string> orders;
  for (size_t round = 1; round <= kRounds; ++round) orders.insert(turns.substr(3 * round, 3));
  CHECK(orders == std::set<std::string>{"abc", "acb", "bac", "bca", "cab", "cba"});
  // The warm-up was round 0.
  CHECK(format_amount(results["a"]["round"], "th") == "150 th (1.0 to 300)");
  CHECK(format_ratio(results["a"]["round"] / results["c"]["round"]) == "1.00 (1.00 to 1.00)");
}

TEST_CASE("a turn is prepared, then settled, and a cold one has no warm-up", "[bench]") {
  std::string steps;
  const auto settle = [&](Start start) { steps += start == Start::kCold ? "cold " : "warm "; };
  const auto turn = [&] {
    steps += "turn ";
    return Readings{};
  };
  compare({1, settle}, {{"a", turn, Start::kWarm, [&] { steps += "prepare "; }}});
  CHECK(steps == "prepare warm turn prepare warm turn ");
  steps.clear();
  compare({1, settle}, {{"a", turn, Start::kCold}});
  CHECK(steps == "cold turn ");
}

}  // namespace
}  // namespace memimg::bench
