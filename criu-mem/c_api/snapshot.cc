// Opening a snapshot, and reading its memory.
#include "criu-mem/c_api/handle.h"
#include "criu-mem/c_api/result.h"

using namespace memimg;
using namespace memimg::c_api;

namespace {

OpenOptions open_options_of(const memimg_open_options* options) {
  const memimg_open_options given =
      read_options(options, MEMIMG_OPEN_SALVAGE | MEMIMG_OPEN_TREE | MEMIMG_OPEN_ALL |
                                MEMIMG_OPEN_LIVE | MEMIMG_OPEN_PARTIAL | MEMIMG_OPEN_COPY);
  OpenOptions how;
  if (given.sysroot != nullptr) how.sysroot = given.sysroot;
  for (size_t i = 0; i < given.sysroot_count; ++i) {
    const memimg_sysroot& root = required(given.sysroots)[i];
    how.sysroots.push_back(
        {required(root.directory), root.mount_point == nullptr ? "" : root.mount_point});
  }
  if (given.image != nullptr) how.image = given.image;
  how.salvage = (given.flags & MEMIMG_OPEN_SALVAGE) != 0;
  how.capture.tree = (given.flags & MEMIMG_OPEN_TREE) != 0;
  how.capture.all = (given.flags & MEMIMG_OPEN_ALL) != 0;
  how.capture.live = (given.flags & MEMIMG_OPEN_LIVE) != 0;
  how.capture.partial = (given.flags & MEMIMG_OPEN_PARTIAL) != 0;
  if (given.timeout_ms != 0) how.capture.timeout = std::chrono::milliseconds(given.timeout_ms);
  if (given.copy_start != 0 || given.copy_end != 0) {
    how.copy_only = range_of(given.copy_start, given.copy_end);
  } else {
    how.copy = (given.flags & MEMIMG_OPEN_COPY) != 0;
  }
  if (given.scratch_directory != nullptr) how.scratch_directory = given.scratch_directory;
  how.progress = progress_of(given);
  how.remote = remote_of(given.remote);
  return how;
}

// Splits `missing` by the reason for each part.
std::vector<Extent> with_reasons(const Memory& memory, const std::vector<Range>& missing) {
  std::vector<Extent> parts;
  const auto add_unmapped = [&](Range range) {
    if (!range.empty()) parts.push_back({range, ExtentKind::kMissing, MissingReason::kNotMapped});
  };
  for (Range rest : missing) {
    for (const Extent& extent : memory.extents(rest)) {
      add_unmapped({rest.start, extent.range.start});
      parts.push_back(extent);
      rest.start = extent.range.end;
    }
    add_unmapped(rest);
  }
  return parts;
}

}  // namespace

memimg_status memimg_open(const char* source, const memimg_open_options* options,
                          memimg_snapshot** snapshot) {
  return guarded([&] {
    *required(snapshot) = nullptr;
    *snapshot = new memimg_snapshot(Snapshot::open(required(source), open_options_of(options)));
  });
}

void memimg_close(memimg_snapshot* snapshot) { delete snapshot; }

memimg_status memimg_resume(const memimg_snapshot* snapshot) {
  return guarded([&] { snapshot_of(snapshot).resume(); });
}

memimg_status memimg_read(const memimg_snapshot* snapshot, int32_t pid, uint64_t address, void* out,
                          size_t size) {
  return guarded(
      [&] { snapshot_of(snapshot).memory(pid).read(Address(address), required_bytes(out, size)); });
}

memimg_status memimg_read_attachment(const memimg_snapshot* snapshot, const char* name,
                                     uint64_t offset, void* out, size_t size) {
  return guarded([&] {
    snapshot_of(snapshot)
        .attachment(required(name))
        .read(Address(offset), required_bytes(out, size));
  });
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

memimg_status memimg_fill_ex(const memimg_snapshot* snapshot, int32_t pid, uint64_t address,
                             void* mapping, size_t size, const memimg_fill_result** result) {
  return with_result(result, [&](Arena& arena) {
    const Memory memory = snapshot_of(snapshot).memory(pid);
    const std::vector<Extent> missing =
        with_reasons(memory, memory.fill(Address(address), required_bytes(mapping, size)));
    return memimg_fill_result{arena.gaps(missing), missing.size()};
  });
}
