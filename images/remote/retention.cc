#include "images/remote/retention.h"

namespace memimg {

void Retention::add(const NamedCheckpoint& named) {
  const CheckpointManifest& manifest = named.manifest;
  const std::vector<std::string> pins = manifest.pins();
  const auto [known, is_new] = index_by_pin_.try_emplace(pins.back(), candidates_.size());
  const Dating dating{std::chrono::nanoseconds(manifest.time_ns), manifest.clock_lead,
                      std::optional<std::chrono::seconds>(named.stored_at)};
  if (is_new) {
    candidates_.push_back({pins.back(), named.name});
    datings_.push_back(dating);
    for (size_t i = 1; i < pins.size(); ++i) parent_by_pin_.try_emplace(pins[i], pins[i - 1]);
  }
  // CRIU's own levels are dated by a file's time, which a copy may have moved on.
  if (dating.time < datings_[known->second].time) datings_[known->second] = dating;
  // A copy under another number says nothing of the order.
  const std::string series = series_of(named.name);
  if (const std::optional<uint64_t> number = number_in_series(series, named.name);
      number && manifest.is_from_watch && manifest.number.value_or(*number) == *number)
    index_by_series_and_number_[{series, *number}] = known->second;
}

void Retention::link_predecessors() {
  for (size_t i = 0; i < candidates_.size(); ++i) {
    for (auto link = parent_by_pin_.find(candidates_[i].pin); link != parent_by_pin_.end();
         link = parent_by_pin_.find(link->second)) {
      if (!index_by_pin_.contains(link->second)) continue;
      datings_[i].follows.push_back(index_by_pin_.at(link->second));
      break;
    }
  }
  std::map<std::string, size_t> last_by_series;
  for (const auto& [series_and_number, index] : index_by_series_and_number_) {
    size_t& last = last_by_series.try_emplace(series_and_number.first, index).first->second;
    const size_t before = std::exchange(last, index);
    Dating& dating = datings_[index];
    if (before == index || std::ranges::count(dating.follows, before) > 0) continue;
    dating.follows.push_back(before);
    dating.by_number_alone = before;
  }
}

bool Retention::check_survivors(Repository& repository, const std::vector<bool>& is_superseded,
                                std::vector<std::string>& warnings) {
  std::map<std::string, size_t> index_by_name;
  std::vector<std::string> names;
  for (size_t i = 0; i < candidates_.size(); ++i) {
    if (is_superseded[i] || std::exchange(candidates_[i].was_checked, true)) continue;
    index_by_name[names.emplace_back(candidates_[i].name)] = i;
    datings_[i].is_usable = false;
  }
  std::map<std::string, std::vector<size_t>> users_by_digest;
  std::vector<Descriptor> blobs;
  visit_checkpoints(repository, names, [&](const NamedCheckpoint& named) {
    const size_t index = index_by_name.at(named.name);
    // The name may have moved on.
    if (named.manifest.pins().back() != candidates_[index].pin) return true;
    datings_[index].is_usable = true;
    for (const Descriptor& blob : named.manifest.to_oci().blobs()) {
      if (!users_by_digest.contains(blob.digest)) blobs.push_back(blob);
      users_by_digest[blob.digest].push_back(index);
    }
    return true;
  });
  for (const Descriptor& blob : repository.missing_among(blobs)) {
    for (const size_t index : users_by_digest.at(blob.digest)) {
      if (!std::exchange(datings_[index].is_usable, false)) continue;
      warnings.push_back(fmt::format("{} lacks its blob {}, so it is not counted; push it again",
                                     repository.url().named(candidates_[index].name).text(),
                                     blob.digest));
    }
  }
  return std::ranges::all_of(index_by_name,
                             [&](const auto& one) { return datings_[one.second].is_usable; });
}

std::set<std::string> Retention::choose(Repository& repository, uint64_t keep,
                                        std::vector<std::string>& warnings) && {
  link_predecessors();
  std::vector<bool> is_superseded;
  do {
    is_superseded = find_superseded(datings_, keep);
  } while (std::count(is_superseded.begin(), is_superseded.end(), true) > 0 &&
           !check_survivors(repository, is_superseded, warnings));

  std::set<std::string> kept;
  uint64_t usable = 0;
  for (size_t i = 0; i < candidates_.size(); ++i) {
    if (is_superseded[i]) continue;
    kept.insert(candidates_[i].pin);
    if (datings_[i].is_usable) ++usable;
  }
  if (usable > keep) {
    warnings.push_back(
        fmt::format("{} checkpoints are kept, as their times do not show which {} came last; set "
                    "the nodes' clocks",
                    usable, keep));
  }
  return kept;
}

}  // namespace memimg
