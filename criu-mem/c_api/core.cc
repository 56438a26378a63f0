// ELF cores, and what a debugger needs beside them.
#include <memimg/core.h>

#include "criu-mem/c_api/handle.h"
#include "criu-mem/c_api/result.h"
#include "criu-mem/operations/analysis.h"

using namespace memimg;
using namespace memimg::c_api;

namespace {

// `destination` is a path or a descriptor.
template <typename Destination>
CoreResult export_core(const memimg_snapshot* snapshot, int pid, Destination destination,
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

memimg_status memimg_stream_core(const memimg_snapshot* snapshot, int32_t pid, int descriptor,
                                 const memimg_core_options* options,
                                 const memimg_core_result** result) {
  return with_result(result, [&](Arena& arena) {
    return c_core_result(arena, export_core(snapshot, pid, descriptor, options));
  });
}

memimg_status memimg_slim(const memimg_snapshot* snapshot, const memimg_slim_options* options,
                          memimg_snapshot** copy) {
  return guarded([&] {
    *required(copy) = nullptr;
    const memimg_slim_options given = read_options(options, MEMIMG_SLIM_NO_HEAP);
    SlimOptions how;
    if (given.stack_bytes != 0) how.stack_bytes = given.stack_bytes;
    if (given.heap_bytes != 0) how.heap_bytes = given.heap_bytes;
    if (given.flags & MEMIMG_SLIM_NO_HEAP) how.heap_bytes = 0;
    *copy = new memimg_snapshot(slim(snapshot_of(snapshot), how));
  });
}

memimg_status memimg_write_sysroot(const memimg_snapshot* snapshot, int32_t pid,
                                   const char* directory, const memimg_sysroot_result** result) {
  return with_result(result, [&](Arena& arena) {
    const auto program = write_sysroot(snapshot_of(snapshot), pid, required(directory));
    return memimg_sysroot_result{program ? arena.text(*program) : nullptr};
  });
}
