#pragma once

#include <map>

#include "images/store/store.h"

namespace memimg {

// Finds the parents of levels. Some tools drop links as they copy a chain. A level of ours that has
// lost its link still has its parent's id, which is looked for inside the level and then beside it.
class ParentFinder {
 public:
  explicit ParentFinder(const Store& store) : store_(store) {}

  // As Store::parent().
  std::optional<Store::Parent> parent(const std::string& place);

 private:
  using PlacesById = std::map<std::string, std::string>;

  const PlacesById& levels_in(const std::string& folder);

  const Store& store_;
  std::map<std::string, PlacesById> folders_;
};

// The id of the level at a place, if one is there and can be read.
std::optional<std::string> id_at(const Store& store, const std::string& place);

}  // namespace memimg
