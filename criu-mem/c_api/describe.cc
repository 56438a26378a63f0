// What a snapshot says about its processes and itself.
#include <elf.h>

#include "criu-mem/c_api/handle.h"

using namespace memimg;
using namespace memimg::c_api;

namespace {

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

memimg_thread c_thread(const Thread& thread) {
  const auto set = std::ranges::find(thread.registers, NT_PRSTATUS, &RegisterSet::note_type);
  const auto general = set == thread.registers.end() ? std::string_view() : set->contents;
  return {thread.tid, thread.signal(), thread.name.c_str(), general.data(), general.size()};
}

}  // namespace

uint64_t memimg_page_size(const memimg_snapshot* snapshot) {
  return snapshot == nullptr ? 0 : snapshot->snapshot.page_size();
}

const char* memimg_warning(const memimg_snapshot* snapshot, size_t index) {
  if (snapshot == nullptr) return nullptr;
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
                    for (const Thread& thread : source.process(pid).threads)
                      out.push_back(c_thread(thread));
                  });
}

memimg_status memimg_mappings(memimg_snapshot* snapshot, int32_t pid, const memimg_mapping** items,
                              size_t* count) {
  return hand_out(snapshot, &memimg_snapshot::mappings, pid, items, count,
                  [&](const Snapshot& source, auto& out) {
                    for (const Mapping& mapping : source.process(pid).mappings)
                      out.push_back(c_mapping(mapping));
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
