// What a snapshot says about its processes and itself.
#include <elf.h>

#include "criu-mem/c_api/handle.h"
#include "criu-mem/c_api/result.h"
#include "criu-mem/model/machine.h"
#include "images/util/text.h"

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
  const std::string_view general = register_set(thread, NT_PRSTATUS);
  return {thread.tid, thread.signal(), thread.name.c_str(), general.data(), general.size()};
}

memimg_level c_level(Arena& arena, const ChainLevel& level) {
  return {.directory = arena.text(level.directory),
          .ours = level.ours,
          .compression = static_cast<uint32_t>(level.compression),
          .time_ns = std::chrono::nanoseconds(level.time.time_since_epoch()).count(),
          .frozen_ns = level.frozen ? level.frozen->count() : -1,
          .pages_stored = level.pages_stored,
          .disk_bytes = level.disk_bytes,
          .source = arena.text(level.source)};
}

memimg_file c_file(Arena& arena, const MappedFile& file) {
  return {.path = arena.text(file.path),
          .kind = name(file.kind).data(),
          .build_id = arena.text(to_hex(file.build_id)),
          .size = file.size ? static_cast<int64_t>(*file.size) : -1,
          .modified_ns = file.modified_ns.value_or(-1)};
}

const memimg_container* c_container(Arena& arena, const std::optional<Container>& container) {
  if (!container) return nullptr;
  return arena.copy(memimg_container{
      arena.text(container->engine), arena.text(container->name), arena.text(container->id),
      arena.text(container->pod), arena.text(container->pod_namespace),
      arena.text(container->image), arena.text(container->image_id)});
}

std::vector<memimg_unstopped> c_unstopped(Arena& arena, const Snapshot& source) {
  std::vector<memimg_unstopped> threads;
  for (const Process& process : source.processes()) {
    for (const UnstoppedThread& thread : process.unstopped) {
      threads.push_back({process.pid, thread.tid, arena.text(thread.name),
                         arena.text(thread.waiting), thread.pc.value_or(Address()).value(),
                         thread.sp.value_or(Address()).value()});
    }
  }
  return threads;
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
                                     process.architecture.name.c_str()});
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

memimg_status memimg_describe(const memimg_snapshot* snapshot,
                              const memimg_describe_result** result) {
  return with_result(result, [&](Arena& arena) {
    const Snapshot& source = snapshot_of(snapshot);
    const std::vector<ChainLevel> levels = source.chain();
    const std::vector<Attachment> attachments = source.attachments();
    const std::vector<memimg_unstopped> unstopped = c_unstopped(arena, source);
    const auto c_attachment = [&](const Attachment& attachment) {
      return memimg_attachment{arena.text(attachment.name), attachment.size};
    };
    const auto c_fact = [&](const SystemFact& fact) {
      return memimg_fact{arena.text(fact.name), arena.text(fact.value)};
    };
    return memimg_describe_result{
        .kind = name(source.kind()).data(),
        .levels = arena.list(levels, [&](const auto& level) { return c_level(arena, level); }),
        .level_count = levels.size(),
        .files = arena.list(source.files(), [&](const auto& file) { return c_file(arena, file); }),
        .file_count = source.files().size(),
        .attachments = arena.list(attachments, c_attachment),
        .attachment_count = attachments.size(),
        .facts = arena.list(source.system(), c_fact),
        .fact_count = source.system().size(),
        .unstopped = arena.list(unstopped, [](const memimg_unstopped& thread) { return thread; }),
        .unstopped_count = unstopped.size(),
        .container = c_container(arena, source.container())};
  });
}
