// What stands in the way of removing or replacing a level.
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

// Whether a level lies inside the directory of another.
bool is_inside(const std::string& place, const std::string& holder);

}  // namespace memimg
