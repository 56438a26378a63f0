#pragma once

#include "images/remote/remote_store.h"

namespace memimg {

// Makes `place` the last of `levels`, with the others inside it. It fetches only what an earlier
// try has not, and returns how many bytes that was.
uint64_t pull_levels(const std::vector<ChunkCache::LevelPointer>& levels, Store& store,
                     const std::string& place, Durability durability, const Progress& progress);

}  // namespace memimg
