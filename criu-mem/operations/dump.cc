#include "criu-mem/operations/dump.h"

#include <unistd.h>

#include "criu-mem/checkpoint/checkpoint_writer.h"
#include "criu-mem/operations/on_store.h"

namespace memimg {
namespace {

using Clock = std::chrono::steady_clock;

bool has_room_to_spool(const CheckpointWriter& writer, const SnapshotData& data) {
  const uint64_t bytes = stored_bytes(data);
  return writer.free_bytes() > bytes + bytes / 8;
}

}  // namespace

StoreResult dump_target(Target& target, Store& store, const std::string& directory,
                        const DumpOptions& options, const std::shared_ptr<Chain>& parent) {
  const Pulse::Scope at_work(target.pulse());
  const auto start = Clock::now();
  CheckpointWriter writer(store, directory, options.store, parent, getpagesize());
  target.choose(writer.stores_files() ? Surveyor::Files::kWholePrograms
                                      : Surveyor::Files::kMappedParts);
  Spooler spooler([&](const std::string& page_set) { return writer.make_spool(page_set); });
  std::shared_ptr<SnapshotData> data;
  try {
    if (options.capture.live) {
      data = target.copy_live(spooler, options.store.progress);
    } else {
      writer.preload_parent();
      data = target.freeze();
      if (options.store.compression != Compression::kNone) {
        if (has_room_to_spool(writer, *data)) {
          spooler.absorb(*data, {}, options.store.progress);
        } else {
          data->warnings.emplace_back(
              "the disk has no room for a plain copy, so pages were compressed during the freeze");
        }
      }
    }
    const std::optional<TrackerKind> tracker = target.slowest_tracker();
    // Not beside the writing: the tear-down makes the target wait, and then it needs a core at
    // once.
    if (options.capture.live && !target.is_used_again()) target.detach();
    const ScopedYield yielding(options.capture.live);
    writer.copy_memory(*data, spooler.take_spools());
    data->resume();

    StoreResult result = writer.finish(*data, target.longest_freeze());
    result.tracker = tracker;
    result.warnings.insert(result.warnings.end(), data->warnings.begin(), data->warnings.end());
    result.total = Clock::now() - start;
    return result;
  } catch (...) {
    // Let it go before cleaning up, which can take a while.
    target.abandon_capture();
    throw;
  }
}

StoreResult dump(const std::shared_ptr<Store>& store, int pid, const std::string& directory,
                 const DumpOptions& options) {
  const auto start = Clock::now();
  const auto target = std::make_shared<Target>(pid, options.capture);
  StoreResult result =
      dump_target(*target, *store, directory, options, open_parent(store, options.store));
  target->detach();
  if (options.auto_dedup) dedup_after_dump(store, result);
  result.total = Clock::now() - start;
  return result;
}

void dedup_after_dump(const std::shared_ptr<Store>& store, StoreResult& result) {
  try {
    dedup(store, result.directory);
  } catch (const Error& error) {
    result.warnings.push_back(
        fmt::format("the checkpoint is complete, but dedup failed: {}", error.what()));
  }
}

StoreResult import_snapshot(const std::shared_ptr<Store>& store, const Snapshot& source,
                            const std::string& directory, const StoreOptions& options) {
  const auto start = Clock::now();
  const SnapshotData& data = *source.internal();
  const Pulse::Scope at_work(data.pulse.get());
  if (data.freebsd)
    fail(ErrorCode::kUnsupported,
         "a FreeBSD core cannot be stored as a checkpoint; `info`, `maps` and `read` work on it");
  CheckpointWriter writer(*store, directory, options, open_parent(store, options), data.page_size);
  writer.copy_memory(data);
  source.resume();
  StoreResult result = writer.finish(data, data.longest_freeze());
  result.total = Clock::now() - start;
  return result;
}

}  // namespace memimg
