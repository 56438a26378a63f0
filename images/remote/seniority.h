// Which pushed checkpoints are known to be older than others. A checkpoint's time comes from the
// clock of the node that took it, so it counts only where nothing speaks against that clock.
#pragma once

#include <chrono>
#include <optional>
#include <vector>

namespace memimg {

// What is known of when one checkpoint was taken. Times count from 1970.
struct Dating {
  std::chrono::nanoseconds time{};                     // By its own account.
  std::chrono::seconds clock_lead{};                   // Of its pusher's clock over the server's.
  std::optional<std::chrono::seconds> stored_at = {};  // By the server's clock.
  // The checkpoints that came before it, by their places in the list: an ancestor, or a lower
  // number under its watch's name.
  std::vector<size_t> follows = {};
  // The one of those that only its number puts there. A number may be a copy of another watch's, so
  // it proves nothing against the clocks.
  std::optional<size_t> by_number_alone = {};
  bool is_usable = true;  // If not, it takes no other's place.
};

// Says of each checkpoint whether at least `keep` usable ones are known to be newer.
std::vector<bool> find_superseded(const std::vector<Dating>& checkpoints, uint64_t keep);

}  // namespace memimg
