// ELF cores, and what a debugger needs beside them.
#include <memimg/core.h>

#include "criu-mem/analysis/slim.h"
#include "criu-mem/c_api/handle.h"
#include "criu-mem/c_api/result.h"

using namespace memimg;
using namespace memimg::c_api;

namespace {

CoreResult export_core(const memimg_snapshot* snapshot, int pid, const char* destination,
                       const memimg_core_options* options) {
  const memimg_core_options given =
      read_options(options, MEMIMG_CORE_ALL | MEMIMG_CORE_SLIM | MEMIMG_CORE_USE_FILTER |
                                MEMIMG_CORE_SALVAGE | MEMIMG_CORE_RESUME);
  CoreOptions how;
  how.pid = pid;
  how.all = (given.flags & MEMIMG_CORE_ALL) != 0;
  if (given.flags & MEMIMG_CORE_USE_FILTER) how.filter = given.filter;
  how.salvage = (given.flags & MEMIMG_CORE_SALVAGE) != 0;
  how.resume = (given.flags & MEMIMG_CORE_RESUME) != 0;
  how.compression = compression_of(given.compression);
  how.progress = progress_of(given);
  Snapshot source = snapshot_of(snapshot);
  if (given.flags & MEMIMG_CORE_SLIM)
    source = how.resume ? slim(source) : slim_without_resuming(source);
  return write_core(source, destination, how);
}

memimg_core_result c_core_result(Arena& arena, const CoreResult& core) {
  return {core.size, core.segments, arena.gaps(core.missing), core.missing.size(), core.partial};
}

}  // namespace

memimg_status memimg_write_core(const memimg_snapshot* snapshot, int32_t pid, const char* path,
                                const memimg_core_options* options) {
  return guarded([&] { export_core(snapshot, pid, required(path), options); });
}

memimg_status memimg_write_core_ex(const memimg_snapshot* snapshot, int32_t pid, const char* path,
                                   const memimg_core_options* options,
                                   const memimg_core_result** result) {
  return with_result(result, [&](Arena& arena) {
    return c_core_result(arena, export_core(snapshot, pid, required(path), options));
  });
}
