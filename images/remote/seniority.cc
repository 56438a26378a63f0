#include "images/remote/seniority.h"

#include <algorithm>

#include "images/remote/server_clock.h"

namespace memimg {
namespace {

// The times between which a checkpoint was taken. Microseconds leave room for any clock's error.
struct Period {
  std::chrono::microseconds earliest;
  std::chrono::microseconds latest;
};

// Nothing is stored before it is taken, so that shows a fast clock too.
std::chrono::seconds lead_of(const Dating& one) {
  const auto time = floor<std::chrono::seconds>(one.time);
  if (one.stored_at && time - one.clock_lead > *one.stored_at + ServerClock::kTolerance)
    return time - *one.stored_at;
  return one.clock_lead;
}

std::vector<Period> periods_by_clocks(const std::vector<Dating>& checkpoints) {
  std::vector<std::chrono::seconds> leads(checkpoints.size());
  std::ranges::transform(checkpoints, leads.begin(), lead_of);
  const bool clocks_agree = std::ranges::all_of(leads, [&](std::chrono::seconds lead) {
    return abs(lead - leads[0]) <= ServerClock::kTolerance;
  });
  std::vector<Period> periods;
  for (size_t i = 0; i < checkpoints.size(); ++i) {
    const auto time = floor<std::chrono::microseconds>(checkpoints[i].time);
    Period& period = periods.emplace_back(Period{time, time});
    if (clocks_agree || leads[i].count() == 0) continue;
    // The pusher's clock may or may not be the one that dated the checkpoint.
    period.earliest =
        std::min<std::chrono::microseconds>(time, time - leads[i] - ServerClock::kTolerance);
    period.latest =
        std::max<std::chrono::microseconds>(time, time - leads[i] + ServerClock::kTolerance);
    if (const auto stored_at = checkpoints[i].stored_at) {
      period.latest = std::clamp<std::chrono::microseconds>(*stored_at + ServerClock::kTolerance,
                                                            period.earliest, period.latest);
    }
  }
  return periods;
}

// Each comes before all that it follows. Any that follow each other in a circle are left out, with
// all that they follow.
std::vector<size_t> successors_first(const std::vector<Dating>& checkpoints) {
  std::vector<size_t> successors(checkpoints.size());
  for (const Dating& one : checkpoints) {
    for (const size_t older : one.follows) ++successors[older];
  }
  std::vector<size_t> order;
  for (size_t i = 0; i < checkpoints.size(); ++i) {
    if (successors[i] == 0) order.push_back(i);
  }
  for (size_t done = 0; done < order.size(); ++done) {
    for (const size_t older : checkpoints[order[done]].follows) {
      if (--successors[older] == 0) order.push_back(older);
    }
  }
  return order;
}

}  // namespace

std::vector<bool> find_superseded(const std::vector<Dating>& checkpoints, uint64_t keep) {
  const std::vector<size_t> order = successors_first(checkpoints);
  const std::vector<Period> by_clocks = periods_by_clocks(checkpoints);
  std::vector<Period> periods = by_clocks;
  // Where the clocks contradict the order, either may be wrong, so both periods grow until they
  // agree with it.
  std::vector<uint64_t> usable_successors(checkpoints.size());  // Along the longest line.
  for (const size_t newer : order) {
    for (const size_t older : checkpoints[newer].follows) {
      periods[older].earliest = std::min(periods[older].earliest, periods[newer].earliest);
      if (older == checkpoints[newer].by_number_alone &&
          by_clocks[newer].latest < by_clocks[older].earliest)
        continue;
      usable_successors[older] =
          std::max(usable_successors[older],
                   usable_successors[newer] + (checkpoints[newer].is_usable ? 1 : 0));
    }
  }
  std::vector<std::chrono::microseconds> usable_starts;
  for (auto newer = order.rbegin(); newer != order.rend(); ++newer) {
    for (const size_t older : checkpoints[*newer].follows)
      periods[*newer].latest = std::max(periods[*newer].latest, periods[older].latest);
    if (checkpoints[*newer].is_usable) usable_starts.push_back(periods[*newer].earliest);
  }
  std::ranges::sort(usable_starts, std::greater());
  std::vector<bool> is_superseded(checkpoints.size());
  for (const size_t i : order) {
    is_superseded[i] =
        usable_successors[i] >= keep ||
        (usable_starts.size() >= keep && usable_starts[keep - 1] > periods[i].latest);
  }
  return is_superseded;
}

}  // namespace memimg
