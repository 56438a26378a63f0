#pragma once

#include "images/remote/chunk_cache.h"
#include "images/runs/blob.h"

namespace memimg {

// A file of a pushed level that is in its index or its body. It is read by range through `cache`,
// and ahead of a reader who goes on in order.
std::shared_ptr<const Blob> remote_blob(std::shared_ptr<ChunkCache> cache,
                                        ChunkCache::LevelPointer level,
                                        const RemoteLevel::Entry& entry);

}  // namespace memimg
