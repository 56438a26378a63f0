// Opening a snapshot, and reading its memory.
#include "criu-mem/c_api/handle.h"

using namespace memimg;
using namespace memimg::c_api;

memimg_status memimg_open(const char* source, const memimg_open_options* options,
                          memimg_snapshot** snapshot) {
  return guarded([&] {
    *required(snapshot) = nullptr;
    const memimg_open_options given = read_options(options);
    OpenOptions how;
    if (given.sysroot != nullptr) how.sysroot = given.sysroot;
    how.progress = progress_of(given);
    *snapshot = new memimg_snapshot(Snapshot::open(required(source), how));
  });
}

void memimg_close(memimg_snapshot* snapshot) { delete snapshot; }

memimg_status memimg_read(const memimg_snapshot* snapshot, int32_t pid, uint64_t address, void* out,
                          size_t size) {
  return guarded(
      [&] { snapshot_of(snapshot).memory(pid).read(Address(address), required_bytes(out, size)); });
}

memimg_status memimg_fill(const memimg_snapshot* snapshot, int32_t pid, uint64_t address,
                          void* mapping, size_t size) {
  return guarded([&] {
    const std::vector<Range> missing =
        snapshot_of(snapshot).memory(pid).fill(Address(address), required_bytes(mapping, size));
    if (!missing.empty())
      fail(ErrorCode::kMissingMemory,
           "the memory at {} is missing; memimg_extents lists all that is", missing[0].start);
  });
}
