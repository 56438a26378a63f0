#include <elf.h>

#include <map>
#include <mutex>

#include <memimg/checkpoint.h>
#include <memimg/core.h>
#include <memimg/host.h>
#include <memimg/memimg.h>

#include "criu-mem/analysis/slim.h"
#include "criu-mem/model/machine.h"
#include "images/util/bytes.h"

using namespace memimg;

// NOLINTNEXTLINE(readability-identifier-naming): the name is C's.
struct memimg_snapshot {
  explicit memimg_snapshot(Snapshot opened) : snapshot(std::move(opened)) {}

  Snapshot snapshot;
  // The lists that have been handed out, by pid.
  std::mutex mutex;
  std::map<int, std::vector<memimg_process>> processes;
  std::map<int, std::vector<memimg_thread>> threads;
  std::map<int, std::vector<memimg_mapping>> mappings;
  std::map<int, std::vector<memimg_extent>> extents;
};

namespace {

thread_local std::string last_error;

template <typename Work>
memimg_status guarded(const Work& work) noexcept {
  try {
    work();
    return MEMIMG_OK;
  } catch (const Error& error) {
    last_error = error.what();
    return static_cast<memimg_status>(error.code());
  } catch (const std::exception& error) {
    last_error = error.what();
    return MEMIMG_IO;
  }
}

template <typename T>
T* required(T* pointer) {
  if (pointer == nullptr) fail(ErrorCode::kInvalidArgument, "an argument is NULL");
  return pointer;
}

// Fields that the caller's release did not have are zero.
template <typename Options>
Options read_options(const Options* given) {
  Options options{};
  if (given == nullptr) return options;
  if (given->size == 0)
    fail(ErrorCode::kInvalidArgument, "the size field of the options is not set");
  std::memcpy(&options, given, std::min(given->size, sizeof options));
  return options;
}

template <typename Options>
Progress progress_of(const Options& options) {
  if (options.progress == nullptr) return {};
  return [options](uint64_t done, uint64_t total) {
    return options.progress(options.context, done, total) != 0;
  };
}

Compression compression_of(uint32_t value) {
  if (value > MEMIMG_GZIP) fail(ErrorCode::kInvalidArgument, "there is no compression {}", value);
  return static_cast<Compression>(value);
}

template <typename Item, typename Build>
memimg_status hand_out(memimg_snapshot* handle,
                       std::map<int, std::vector<Item>> memimg_snapshot::*lists, int pid,
                       const Item** items, size_t* count, const Build& build) {
  return guarded([&] {
    const std::lock_guard lock(required(handle)->mutex);
    auto list = (handle->*lists).find(pid);
    if (list == (handle->*lists).end()) {
      std::vector<Item> built;
      build(handle->snapshot, built);
      list = (handle->*lists).emplace(pid, std::move(built)).first;
    }
    *required(items) = list->second.data();
    *required(count) = list->second.size();
  });
}

}  // namespace

const char* memimg_version() { return version().data(); }
const char* memimg_last_error() { return last_error.c_str(); }

memimg_status memimg_open(const char* source, const memimg_open_options* options,
                          memimg_snapshot** snapshot) {
  return guarded([&] {
    const memimg_open_options given = read_options(options);
    OpenOptions open;
    if (given.sysroot != nullptr) open.sysroot = given.sysroot;
    open.progress = progress_of(given);
    *required(snapshot) = nullptr;
    *snapshot = new memimg_snapshot(Snapshot::open(required(source), open));
  });
}

void memimg_close(memimg_snapshot* snapshot) { delete snapshot; }

uint64_t memimg_page_size(const memimg_snapshot* snapshot) {
  return snapshot->snapshot.page_size();
}

const char* memimg_warning(const memimg_snapshot* snapshot, size_t index) {
  const std::vector<std::string>& warnings = snapshot->snapshot.warnings();
  return index < warnings.size() ? warnings[index].c_str() : nullptr;
}

memimg_status memimg_processes(memimg_snapshot* snapshot, const memimg_process** items,
                               size_t* count) {
  return hand_out(snapshot, &memimg_snapshot::processes, 0, items, count,
                  [](const Snapshot& source, auto& out) {
                    for (const Process& process : source.processes()) {
                      out.push_back({process.pid, process.parent_pid, process.name.c_str(),
                                     name(process.machine).data()});
                    }
                  });
}

memimg_status memimg_threads(memimg_snapshot* snapshot, int32_t pid, const memimg_thread** items,
                             size_t* count) {
  return hand_out(snapshot, &memimg_snapshot::threads, pid, items, count,
                  [&](const Snapshot& source, auto& out) {
                    for (const Thread& thread : source.process(pid).threads) {
                      const std::string_view general = register_set(thread, NT_PRSTATUS);
                      out.push_back({thread.tid, thread.signal(), thread.name.c_str(),
                                     general.data(), general.size()});
                    }
                  });
}

memimg_status memimg_mappings(memimg_snapshot* snapshot, int32_t pid, const memimg_mapping** items,
                              size_t* count) {
  return hand_out(snapshot, &memimg_snapshot::mappings, pid, items, count,
                  [&](const Snapshot& source, auto& out) {
                    constexpr uint32_t kKnownFlags =
                        MEMIMG_READ | MEMIMG_WRITE | MEMIMG_EXECUTE | MEMIMG_SHARED;
                    for (const Mapping& mapping : source.process(pid).mappings) {
                      out.push_back({mapping.range.start.value(), mapping.range.end.value(),
                                     mapping.offset, mapping.flags & kKnownFlags,
                                     name(mapping.kind).data(), mapping.name.c_str()});
                    }
                  });
}

memimg_status memimg_extents(memimg_snapshot* snapshot, int32_t pid, const memimg_extent** items,
                             size_t* count) {
  return hand_out(
      snapshot, &memimg_snapshot::extents, pid, items, count,
      [&](const Snapshot& source, auto& out) {
        for (const Extent& extent : source.memory(pid).extents()) {
          out.push_back(
              {extent.range.start.value(), extent.range.end.value(),
               static_cast<uint32_t>(extent.kind),
               extent.kind == ExtentKind::kMissing ? describe(extent.reason).data() : nullptr});
        }
      });
}

memimg_status memimg_read(const memimg_snapshot* snapshot, int32_t pid, uint64_t address, void* out,
                          size_t size) {
  return guarded([&] {
    required(snapshot)->snapshot.memory(pid).read(Address(address),
                                                  {static_cast<std::byte*>(required(out)), size});
  });
}

memimg_status memimg_fill(const memimg_snapshot* snapshot, int32_t pid, uint64_t address,
                          void* mapping, size_t size) {
  return guarded([&] {
    const std::vector<Range> missing = required(snapshot)->snapshot.memory(pid).fill(
        Address(address), {static_cast<std::byte*>(required(mapping)), size});
    if (!missing.empty())
      fail(ErrorCode::kMissingMemory,
           "the memory at {} is missing; memimg_extents lists all that is", missing[0].start);
  });
}

memimg_status memimg_dump(int32_t pid, const char* directory, const memimg_dump_options* options) {
  return guarded([&] {
    const memimg_dump_options given = read_options(options);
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
    dump(pid, required(directory), how);
  });
}

memimg_status memimg_write_core(const memimg_snapshot* snapshot, int32_t pid, const char* path,
                                const memimg_core_options* options) {
  return guarded([&] {
    const memimg_core_options given = read_options(options);
    CoreOptions how;
    how.pid = pid;
    how.all = (given.flags & MEMIMG_CORE_ALL) != 0;
    if (given.flags & MEMIMG_CORE_USE_FILTER) how.filter = given.filter;
    how.compression = compression_of(given.compression);
    how.progress = progress_of(given);
    const Snapshot& source = required(snapshot)->snapshot;
    write_core((given.flags & MEMIMG_CORE_SLIM) ? slim_without_resuming(source) : source,
               required(path), how);
  });
}
