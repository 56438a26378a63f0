#include "images/format/parent_finder.h"

#include "images/format/level.h"

namespace memimg {
namespace {

std::optional<std::string> parent_id_at(const Store& store, const std::string& place) {
  try {
    if (!store.open(place, names::kManifest, Store::Reach::kAnywhere)) return std::nullopt;
    const Level level(store, place);
    if (level.manifest().has_parent_id()) return level.manifest().parent_id();
  } catch (const Error&) {
    // Whoever opens the level is told.
  }
  return std::nullopt;
}

}  // namespace

std::optional<std::string> id_at(const Store& store, const std::string& place) {
  try {
    if (Level::looks_like_one(store, place)) return Level(store, place).id();
  } catch (const Error&) {
    // It is damaged, or not ours to read.
  }
  return std::nullopt;
}

std::optional<Store::Parent> ParentFinder::parent(const std::string& place) {
  if (auto named = store_.parent(place)) return named;
  const std::optional<std::string> id = is_url(place) ? std::nullopt : parent_id_at(store_, place);
  if (!id) return std::nullopt;
  const auto found_at = [&](const std::string& found) {
    return Store::Parent{relative_path(found, place), found};
  };
  if (const std::string base = join_path(place, names::kBase); id_at(store_, base) == id)
    return found_at(base);
  for (const std::string& folder : {join_path(place, names::kLevels), directory_of(place)}) {
    const PlacesById& levels = levels_in(folder);
    if (const auto level = levels.find(*id); level != levels.end()) return found_at(level->second);
  }
  return std::nullopt;
}

const ParentFinder::PlacesById& ParentFinder::levels_in(const std::string& folder) {
  const auto [known, is_new] = folders_.try_emplace(folder);
  if (!is_new) return known->second;
  try {
    for (const std::string& name : store_.list(folder)) {
      const std::string place = join_path(folder, name);
      // A link could lead anywhere, and a prune would follow.
      if (name.starts_with('.') || store_.locate(place) != place) continue;
      if (const auto id = id_at(store_, place)) known->second.try_emplace(*id, place);
    }
  } catch (const Error&) {
    // There is no such folder.
  }
  return known->second;
}

}  // namespace memimg
