// The folder that `watch` fills, as it is after a tool that follows links has copied it.
#pragma once

#include "images/store/store.h"

namespace memimg {

// The numbered levels of a located folder that have this id.
std::vector<std::string> numbered_levels_with(const Store& store, const std::string& folder,
                                              const std::string& id);

// If the alias of a located folder is a copy of a numbered level, makes it an alias of that again.
// Returns false if it is a checkpoint that has to stay: no such copy, or another's parent.
bool restore_alias(Store& store, const std::string& folder);

}  // namespace memimg
