#include "tools/bench/rounds.h"

#include <algorithm>
#include <random>

namespace memimg::bench {

Results compare(const Rounds& rounds, std::vector<Contender> contenders) {
  const auto take_turn = [&](const Contender& contender) {
    contender.prepare();
    rounds.settle(contender.start);
    return contender.turn();
  };
  for (const Contender& contender : contenders) {
    if (rounds.has_warm_up && contender.start == Start::kWarm) take_turn(contender);
  }
  std::random_device random;
  Results results;
  for (int round = 0; round < rounds.count; ++round) {
    std::ranges::shuffle(contenders, random);
    for (const Contender& contender : contenders) {
      for (const auto& [reading, value] : take_turn(contender))
        results[contender.name][reading].add(value);
    }
  }
  return results;
}

}  // namespace memimg::bench
