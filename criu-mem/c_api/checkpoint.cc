// Writing and maintaining checkpoints.
#include <memimg/checkpoint.h>

#include "criu-mem/c_api/handle.h"
#include "criu-mem/c_api/result.h"

using namespace memimg;
using namespace memimg::c_api;

namespace {

constexpr uint32_t kStoreFlags =
    MEMIMG_DUMP_NO_SYNC | MEMIMG_DUMP_SHARE_PAGES | MEMIMG_DUMP_WITH_FILES;
constexpr uint32_t kDumpFlags = kStoreFlags | MEMIMG_DUMP_TREE | MEMIMG_DUMP_ALL |
                                MEMIMG_DUMP_LIVE | MEMIMG_DUMP_PARTIAL | MEMIMG_DUMP_AUTO_DEDUP;

DumpOptions dump_options_of(const memimg_dump_options* options, uint32_t known_flags = kDumpFlags) {
  const memimg_dump_options given = read_options(options, known_flags);
  DumpOptions how;
  how.capture.tree = (given.flags & MEMIMG_DUMP_TREE) != 0;
  how.capture.all = (given.flags & MEMIMG_DUMP_ALL) != 0;
  how.capture.live = (given.flags & MEMIMG_DUMP_LIVE) != 0;
  how.capture.partial = (given.flags & MEMIMG_DUMP_PARTIAL) != 0;
  if (given.timeout_ms != 0) how.capture.timeout = std::chrono::milliseconds(given.timeout_ms);
  how.store.sync = (given.flags & MEMIMG_DUMP_NO_SYNC) == 0;
  how.store.share_pages = (given.flags & MEMIMG_DUMP_SHARE_PAGES) != 0;
  how.store.with_files = (given.flags & MEMIMG_DUMP_WITH_FILES) != 0;
  if (given.parent != nullptr) how.store.parent = given.parent;
  how.store.compression = compression_of(given.compression);
  how.store.progress = progress_of(given);
  for (uint32_t i = 0; i < given.attach_count; ++i)
    how.store.attach.emplace_back(required(required(given.attach)[i]));
  how.auto_dedup = (given.flags & MEMIMG_DUMP_AUTO_DEDUP) != 0;
  return how;
}

memimg_dump_result c_dump_result(Arena& arena, const StoreResult& stored) {
  return {.directory = arena.text(stored.directory),
          .frozen_ns = static_cast<uint64_t>(stored.frozen.count()),
          .total_ns = static_cast<uint64_t>(stored.total.count()),
          .pages_stored = stored.pages_stored,
          .pages_in_parent = stored.pages_in_parent,
          .pages_zero = stored.pages_zero,
          .pages_shared = stored.pages_shared,
          .bytes_written = stored.bytes_written,
          .tracker = stored.tracker ? name(*stored.tracker).data() : nullptr,
          .warnings = arena.texts(stored.warnings),
          .warning_count = stored.warnings.size(),
          .partial = stored.partial};
}

}  // namespace

memimg_status memimg_dump(int32_t pid, const char* directory, const memimg_dump_options* options) {
  return guarded([&] { dump(pid, required(directory), dump_options_of(options)); });
}

memimg_status memimg_dump_ex(int32_t pid, const char* directory, const memimg_dump_options* options,
                             const memimg_dump_result** result) {
  return with_result(result, [&](Arena& arena) {
    return c_dump_result(arena, dump(pid, required(directory), dump_options_of(options)));
  });
}
