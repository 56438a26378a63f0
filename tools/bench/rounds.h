// The one way that samples are taken.
#pragma once

#include <functional>
#include <map>

#include "tools/bench/figure.h"

namespace memimg::bench {

// What one turn of a contender measured, by name.
using Readings = std::map<std::string, double>;
// By contender, then by reading.
using Results = std::map<std::string, std::map<std::string, Figure>>;

// The state of the machine that a turn starts from.
enum class Start { kWarm, kCold };

struct Contender {
  std::string name;
  // It removes what it wrote, unless a later turn needs that.
  std::function<Readings()> turn;
  Start start = Start::kWarm;
  // What its turn needs done first, before the machine is settled.
  std::function<void()> prepare = [] {};
};

struct Rounds {
  int count;
  // Runs before each turn, so that none inherits the state that another left.
  std::function<void(Start)> settle;
  // Whether the warm contenders first take a turn that is not counted.
  bool has_warm_up = true;
};

// Gives each contender one turn in each round, in an order that is shuffled afresh.
Results compare(const Rounds& rounds, std::vector<Contender> contenders);

}  // namespace memimg::bench
