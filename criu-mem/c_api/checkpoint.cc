// Writing and maintaining checkpoints.
#include <memimg/checkpoint.h>

#include "criu-mem/c_api/handle.h"

using namespace memimg;
using namespace memimg::c_api;

namespace {

constexpr uint32_t kStoreFlags =
    MEMIMG_DUMP_NO_SYNC | MEMIMG_DUMP_SHARE_PAGES | MEMIMG_DUMP_WITH_FILES;
constexpr uint32_t kDumpFlags = kStoreFlags | MEMIMG_DUMP_TREE | MEMIMG_DUMP_ALL | MEMIMG_DUMP_LIVE;

DumpOptions dump_options_of(const memimg_dump_options* options, uint32_t known_flags = kDumpFlags) {
  const memimg_dump_options given = read_options(options, known_flags);
  DumpOptions how;
  how.capture.tree = (given.flags & MEMIMG_DUMP_TREE) != 0;
  how.capture.all = (given.flags & MEMIMG_DUMP_ALL) != 0;
  how.capture.live = (given.flags & MEMIMG_DUMP_LIVE) != 0;
  how.store.sync = (given.flags & MEMIMG_DUMP_NO_SYNC) == 0;
  how.store.share_pages = (given.flags & MEMIMG_DUMP_SHARE_PAGES) != 0;
  how.store.with_files = (given.flags & MEMIMG_DUMP_WITH_FILES) != 0;
  if (given.parent != nullptr) how.store.parent = given.parent;
  how.store.compression = compression_of(given.compression);
  how.store.progress = progress_of(given);
  return how;
}

}  // namespace

memimg_status memimg_dump(int32_t pid, const char* directory, const memimg_dump_options* options) {
  return guarded([&] { dump(pid, required(directory), dump_options_of(options)); });
}
