#include "criu-mem/operations/series.h"

#include "criu-mem/operations/removal.h"
#include "images/format/parent_finder.h"
#include "images/util/text.h"

namespace memimg {

std::vector<std::string> numbered_levels_with(const Store& store, const std::string& folder,
                                              const std::string& id) {
  std::vector<std::string> places;
  for (const std::string& name : store.list(folder)) {
    const std::string place = join_path(folder, name);
    if (parse_number(name) && store.locate(place) == place && id_at(store, place) == id)
      places.push_back(place);
  }
  return places;
}

bool restore_alias(Store& store, const std::string& folder) {
  const std::string alias = join_path(folder, names::kLatest);
  if (store.locate(alias) != alias || !Level::looks_like_one(store, alias)) return true;
  const Level copy(store, alias);
  const std::vector<std::string> originals = numbered_levels_with(store, folder, copy.id());
  const auto is_its_child = [&](const std::string& name) {
    const auto parent = store.parent(join_path(folder, name)).value_or(Store::Parent()).place;
    return name != names::kLatest && parent && path_below(alias, *parent);
  };
  if (originals.empty() || std::ranges::any_of(store.list(folder), is_its_child)) return false;
  refuse_foreign_entries(copy);
  store.remove(alias);
  store.set_alias(folder, names::kLatest, name_of(originals.back()));
  return true;
}

}  // namespace memimg
