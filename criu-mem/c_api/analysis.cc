// Questions about snapshots.
#include <memimg/analysis.h>

#include "criu-mem/c_api/handle.h"
#include "criu-mem/c_api/result.h"
#include "images/util/text.h"

using namespace memimg;
using namespace memimg::c_api;

namespace {

memimg_change c_change(Arena& arena, const MappingChange& change) {
  const auto side = [&](const std::optional<Mapping>& mapping) -> const memimg_mapping* {
    if (!mapping) return nullptr;
    memimg_mapping converted = c_mapping(*mapping);
    converted.name = arena.text(mapping->name);
    return arena.copy(converted);
  };
  return {side(change.before), side(change.after), arena.list(change.changed, c_range),
          change.changed.size(), change.unknown_bytes};
}

memimg_stack c_stack(Arena& arena, const Stack& stack, const memimg_module* const* modules) {
  const auto c_frame = [&](const Frame& frame) {
    return memimg_frame{.pc = frame.pc.value(),
                        .module = frame.module ? modules[*frame.module] : nullptr,
                        .offset = frame.offset,
                        .function = arena.text(frame.function),
                        .file = arena.text(frame.file),
                        .line = frame.line,
                        .inlined = frame.inlined,
                        .is_signal_frame = frame.is_signal_frame};
  };
  return {.tid = stack.tid,
          .name = arena.text(stack.name),
          .frames = arena.list(stack.frames, c_frame),
          .frame_count = stack.frames.size(),
          .truncated = stack.truncated,
          .stopped = stack.stopped};
}

const memimg_signal_info* c_fault(Arena& arena, const SignalInfo& fault) {
  return arena.copy(
      memimg_signal_info{fault.tid, fault.signal, fault.code,
                         fault.address ? arena.copy(fault.address->value()) : nullptr});
}

}  // namespace

memimg_status memimg_search(const memimg_snapshot* snapshot, int32_t pid, const void* pattern,
                            size_t size, const memimg_search_options* options,
                            const memimg_search_result** result) {
  return with_result(result, [&](Arena& arena) {
    const memimg_search_options given = read_options(
        options, MEMIMG_SEARCH_IGNORE_CASE | MEMIMG_SEARCH_UTF16 | MEMIMG_SEARCH_LATIN1);
    if ((given.flags & MEMIMG_SEARCH_UTF16) && (given.flags & MEMIMG_SEARCH_LATIN1))
      fail(ErrorCode::kInvalidArgument, "a search has one encoding");
    SearchOptions how;
    how.ignore_case = (given.flags & MEMIMG_SEARCH_IGNORE_CASE) != 0;
    if (given.flags & MEMIMG_SEARCH_UTF16) how.encoding = Encoding::kUtf16;
    if (given.flags & MEMIMG_SEARCH_LATIN1) how.encoding = Encoding::kLatin1;
    how.pid = pid;
    how.range = range_of(given.start, given.end);
    if (given.mapping != nullptr) how.mapping = given.mapping;
    if (given.alignment != 0) how.alignment = given.alignment;
    how.progress = progress_of(given);
    const std::string_view wanted(static_cast<const char*>(required(pattern)), size);
    std::vector<Address> matches;
    const std::vector<Extent> missing =
        search(snapshot_of(snapshot), wanted, how, [&](Address match) {
          matches.push_back(match);
          return matches.size() != given.limit;
        });
    return memimg_search_result{arena.array(matches, [](Address match) { return match.value(); }),
                                matches.size(), arena.gaps(missing), missing.size()};
  });
}

memimg_status memimg_diff(const memimg_snapshot* before, const memimg_snapshot* after, int32_t pid,
                          const memimg_options* options, const memimg_diff_result** result) {
  return with_result(result, [&](Arena& arena) {
    const std::vector<MappingChange> changes =
        diff(snapshot_of(before), snapshot_of(after), pid, progress_of(read_options(options)));
    return memimg_diff_result{
        arena.list(changes, [&](const auto& change) { return c_change(arena, change); }),
        changes.size()};
  });
}

memimg_status memimg_report(const memimg_snapshot* snapshot, int32_t pid,
                            const memimg_report_result** result) {
  return with_result(result, [&](Arena& arena) {
    const Report found = report(snapshot_of(snapshot), pid);
    const auto* modules = arena.list(found.modules, [&](const Module& module) {
      return memimg_module{module.range.start.value(), module.range.end.value(),
                           arena.text(module.path), arena.text(to_hex(module.build_id))};
    });
    const auto* stacks = arena.list(
        found.stacks, [&](const Stack& stack) { return c_stack(arena, stack, modules); });
    return memimg_report_result{
        .signal = found.signal,
        .signal_code = found.signal_code,
        .fault_address = found.fault_address ? arena.copy(found.fault_address->value()) : nullptr,
        .cause = name(found.cause).data(),
        .fingerprint = arena.text(found.fingerprint),
        .stacks = stacks,
        .stack_count = found.stacks.size(),
        .modules = modules,
        .module_count = found.modules.size(),
        .first_fault = found.first_fault ? c_fault(arena, *found.first_fault) : nullptr,
        .warnings =
            arena.array(found.warnings, [&](const std::string& text) { return arena.text(text); }),
        .warning_count = found.warnings.size()};
  });
}
