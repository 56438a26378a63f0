// The options and the result of every call that writes a checkpoint.
#pragma once

#include <memimg/checkpoint.h>

#include "criu-mem/c_api/result.h"

namespace memimg::c_api {

inline constexpr uint32_t kStoreFlags =
    MEMIMG_DUMP_NO_SYNC | MEMIMG_DUMP_SHARE_PAGES | MEMIMG_DUMP_WITH_FILES;
inline constexpr uint32_t kDumpFlags = kStoreFlags | MEMIMG_DUMP_TREE | MEMIMG_DUMP_ALL |
                                       MEMIMG_DUMP_LIVE | MEMIMG_DUMP_PARTIAL |
                                       MEMIMG_DUMP_AUTO_DEDUP;

DumpOptions dump_options_of(const memimg_dump_options* options, uint32_t known_flags = kDumpFlags);
memimg_dump_result c_dump_result(Arena& arena, const StoreResult& stored);
memimg_push_result c_push_result(Arena& arena, const PushResult& pushed);

}  // namespace memimg::c_api
