#include "criu-mem/checkpoint/salvager.h"

namespace memimg {

RunMap Salvager::find_lost(const RunMap& runs) {
  // Each outage takes all the retries of a request, so after a few the server is left alone.
  constexpr int kMostOutages = 4;
  if (outages_ == 0) {
    if (std::optional<RunMap> damage = find_damage(runs)) return std::move(*damage);
  }
  // The files on this machine are read together, under null.
  std::map<const Backing*, RunMap> by_far_file;
  for (const Run& run : runs) {
    if (run.kind == ExtentKind::kStored)
      by_far_file[run.backing->is_far() ? run.backing : nullptr].add(run);
  }
  RunMap lost;
  for (const auto& [file, its_runs] : by_far_file) {
    const bool is_worth_asking = file == nullptr || outages_ < kMostOutages;
    const std::optional<RunMap> damage = is_worth_asking ? find_damage(its_runs) : std::nullopt;
    lost =
        damage.value_or(RunMap::missing(its_runs.ranges(), MissingReason::kUnreadable)).over(lost);
  }
  return lost;
}

std::optional<RunMap> Salvager::find_damage(const RunMap& runs) try {
  return RunMap::missing(find_unreadable(runs, data_.page_size, meter_), MissingReason::kDamaged);
} catch (const Unreachable& error) {
  if (error.code() == ErrorCode::kCancelled) throw;
  if (outages_++ == 0) data_.warnings.emplace_back(error.what());
  return std::nullopt;
}

}  // namespace memimg
