// Writing and maintaining checkpoints.
#include "criu-mem/c_api/checkpoint.h"

#include "criu-mem/c_api/handle.h"

using namespace memimg;
using namespace memimg::c_api;

namespace memimg::c_api {

DumpOptions dump_options_of(const memimg_dump_options* options, uint32_t known_flags) {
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
  how.store.attach = texts_of(given.attach, given.attach_count);
  how.store.remote = remote_of(given.remote);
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

}  // namespace memimg::c_api

namespace {

WatchOptions::Request request_of(int answer) {
  if (answer == MEMIMG_POLL_WAIT) return WatchOptions::Request::kNone;
  if (answer == MEMIMG_POLL_CHECKPOINT) return WatchOptions::Request::kCheckpointNow;
  if (answer == MEMIMG_POLL_STOP) return WatchOptions::Request::kStop;
  fail(ErrorCode::kInvalidArgument, "poll returned {}, which is no MEMIMG_POLL_ value", answer);
}

WatchOptions watch_options_of(const memimg_watch_options* options) {
  const memimg_watch_options given = read_options(options, MEMIMG_WATCH_ON_CRASH);
  WatchOptions how;
  how.on_crash = (given.flags & MEMIMG_WATCH_ON_CRASH) != 0;
  if (given.every_ms != 0) how.every = std::chrono::milliseconds(given.every_ms);
  if (given.count != 0) how.count = given.count;
  if (given.keep != 0) how.keep = given.keep;
  if (given.poll != nullptr) how.poll = [given] { return request_of(given.poll(given.context)); };
  if (given.on_checkpoint != nullptr) {
    how.on_checkpoint = [given](const StoreResult& stored, int signal) {
      Arena arena;
      given.on_checkpoint(given.context, arena.copy(c_dump_result(arena, stored)), signal);
    };
  }
  if (given.on_postponed != nullptr)
    how.on_postponed = [given](const Error& why) { given.on_postponed(given.context, why.what()); };
  if (given.push != nullptr) how.push = given.push;
  if (given.on_pushed != nullptr) {
    how.on_pushed = [given](const PushResult& pushed) {
      Arena arena;
      given.on_pushed(given.context, arena.copy(c_push_result(arena, pushed)));
    };
  }
  if (given.on_push_postponed != nullptr)
    how.on_push_postponed = [given](const Error& why) {
      given.on_push_postponed(given.context, why.what());
    };
  return how;
}

static_assert(static_cast<int>(WatchEnd::kCountReached) == MEMIMG_END_COUNT_REACHED &&
              static_cast<int>(WatchEnd::kStopped) == MEMIMG_END_STOPPED &&
              static_cast<int>(WatchEnd::kTargetExited) == MEMIMG_END_TARGET_EXITED &&
              static_cast<int>(WatchEnd::kTargetCrashed) == MEMIMG_END_TARGET_CRASHED);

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

memimg_status memimg_import(const memimg_snapshot* snapshot, const char* directory,
                            const memimg_dump_options* options, const memimg_dump_result** result) {
  return with_result(result, [&](Arena& arena) {
    const StoreOptions how = dump_options_of(options, kStoreFlags).store;
    return c_dump_result(arena, import_snapshot(snapshot_of(snapshot), required(directory), how));
  });
}

memimg_status memimg_watch(int32_t pid, const char* store, const memimg_dump_options* dump_options,
                           const memimg_watch_options* options,
                           const memimg_watch_result** result) {
  return with_result(result, [&](Arena& /*arena*/) {
    WatchOptions how = watch_options_of(options);
    how.dump = dump_options_of(dump_options);
    if (!how.push.empty())
      how.recipients = recipients_of(read_options(dump_options, kDumpFlags).remote);
    return memimg_watch_result{static_cast<uint32_t>(watch(pid, required(store), how))};
  });
}

memimg_status memimg_verify(const char* source, const memimg_options* options,
                            const memimg_verify_result** result) {
  return with_result(result, [&](Arena& arena) {
    const memimg_options given = read_options(options);
    const Verification found =
        verify(required(source), progress_of(given), remote_of(given.remote));
    const auto c_fault = [&](const Fault& fault) {
      return memimg_fault{fault.level, arena.text(fault.path),
                          fault.range ? arena.copy(c_range(*fault.range)) : nullptr,
                          arena.text(fault.message)};
    };
    return memimg_verify_result{arena.list(found.faults, c_fault), found.faults.size(),
                                found.levels, found.pages_checked, found.pages_unhashed};
  });
}

memimg_status memimg_dedup(const char* directory, const memimg_dedup_result** result) {
  return with_result(result, [&](Arena& /*arena*/) {
    const DedupResult freed = dedup(required(directory));
    return memimg_dedup_result{freed.pages_released, freed.bytes_freed};
  });
}

memimg_status memimg_prune(const char* directory, uint64_t keep, const memimg_options* options,
                           const memimg_prune_result** result) {
  return with_result(result, [&](Arena& arena) {
    const memimg_options given = read_options(options, MEMIMG_PRUNE_DRY_RUN);
    const PruneResult pruned =
        prune(required(directory), {.keep = keep,
                                    .dry_run = (given.flags & MEMIMG_PRUNE_DRY_RUN) != 0,
                                    .progress = progress_of(given),
                                    .remote = remote_of(given.remote)});
    return memimg_prune_result{
        arena.texts(pruned.removed), pruned.removed.size(),      arena.texts(pruned.rewritten),
        pruned.rewritten.size(),     arena.texts(pruned.spared), pruned.spared.size(),
        pruned.bytes_freed};
  });
}
