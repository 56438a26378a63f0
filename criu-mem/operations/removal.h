// Removing or replacing a level, and what stands in the way of that.
#pragma once

#include <set>

#include "images/format/level.h"

namespace memimg {

// Throws if the level has something that a user put there, which would go with it.
void refuse_foreign_entries(const Level& level);

// The checkpoints beside `members` that are not among them, each with its parent. That is where
// the branches of a chain usually are.
std::map<std::string, std::string> find_branches(const Store& store,
                                                 const std::set<std::string>& members);

// Removes those of `places` that no other checkpoint in their folder needs. Each must come before
// its ancestors. If one cannot go, as while it is being read, the others still do, and then this
// throws.
void remove_unneeded(Store& store, const std::vector<std::string>& places);

// Whether a level lies inside the directory of another.
bool is_inside(const std::string& place, const std::string& holder);

}  // namespace memimg
