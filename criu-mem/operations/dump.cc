#include "criu-mem/operations/dump.h"

#include <unistd.h>

#include "criu-mem/checkpoint/checkpoint_writer.h"
#include "criu-mem/model/machine.h"
#include "criu-mem/operations/on_store.h"
#include "criu-mem/operations/open_snapshot.h"

namespace memimg {
namespace {

using Clock = std::chrono::steady_clock;

bool has_room_to_spool(const CheckpointWriter& writer, const SnapshotBuilder& data) {
  const uint64_t bytes = data.stored_bytes();
  return writer.free_bytes() > bytes + bytes / 8;
}

FileChoice files_for(const CheckpointWriter& writer) {
  return writer.stores_files() ? FileChoice::kWholePrograms : FileChoice::kMappedParts;
}

Spooler spooler_for(CheckpointWriter& writer) {
  return Spooler([&writer](const std::string& page_set) { return writer.make_spool(page_set); });
}

StoreResult finish_dump(CheckpointWriter& writer, std::chrono::nanoseconds frozen) {
  StoreResult result = writer.finish(frozen);
  std::ranges::move(writer.snapshot().warnings(), std::back_inserter(result.warnings));
  return result;
}

StoreResult dump_frozen(Target& target, Store& store, const std::string& place,
                        const StoreOptions& options, const std::shared_ptr<Chain>& parent) {
  const Pulse::Scope at_work(target.pulse().get());
  CheckpointWriter writer(store, place, options, parent, getpagesize());
  writer.preload_parent();
  // After a failure the freeze ends before the writer cleans up, which can take a while.
  auto [freeze, parts] = target.capture(files_for(writer));
  const bool compresses = options.compression != Compression::kNone;
  if (compresses && has_room_to_spool(writer, parts)) {
    Spooler spooler = spooler_for(writer);
    spooler.copy(parts, {}, options.progress);
    const std::chrono::nanoseconds frozen = std::move(freeze).release();
    spooler.redirect(parts);
    writer.copy_memory(std::move(parts).build(), spooler.take_spools());
    return finish_dump(writer, frozen);
  }
  if (compresses) {
    parts.warnings.emplace_back(
        "the disk has no room for a plain copy, so pages were compressed during the freeze");
  }
  writer.copy_memory(std::move(parts).build());
  return finish_dump(writer, std::move(freeze).release());
}

}  // namespace

StoreResult dump_live(LiveCapture& capture, Store& store, const std::string& place,
                      const StoreOptions& options, const std::shared_ptr<Chain>& parent) {
  const Pulse::Scope at_work(capture.target().pulse().get());
  const auto start = Clock::now();
  CheckpointWriter writer(store, place, options, parent, getpagesize());
  Spooler spooler = spooler_for(writer);
  try {
    const auto data = capture.take(spooler, files_for(writer), options.progress);
    const ScopedYield yielding;
    writer.copy_memory(data, spooler.take_spools());
    StoreResult result = finish_dump(writer, capture.longest_freeze());
    result.tracker = capture.slowest_tracker();
    result.total = Clock::now() - start;
    return result;
  } catch (...) {
    // Let it go before cleaning up, which can take a while.
    capture.abandon();
    throw;
  }
}

StoreResult dump(const std::shared_ptr<Store>& store, int pid, const std::string& place,
                 const DumpOptions& options) {
  const auto start = Clock::now();
  StoreResult result;
  if (options.capture.live) {
    LiveCapture capture(pid, options.capture, LiveCapture::Use::kOnce);
    result = dump_live(capture, *store, place, options.store, open_parent(store, options.store));
  } else {
    Target target(pid, options.capture);
    result = dump_frozen(target, *store, place, options.store, open_parent(store, options.store));
  }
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
                            const std::string& place, const StoreOptions& options) {
  const auto start = Clock::now();
  const OpenSnapshot& open = OpenSnapshot::of(source);
  const SnapshotData& data = open.data();
  const Pulse::Scope at_work(open.pulse());
  require_linux(data.process(0), "be stored as a checkpoint");
  // Images that are passed on need not be understood.
  if (source.kind() == SourceKind::kCore) Abi::require(data.process(0), "store a checkpoint");
  CheckpointWriter writer(*store, place, options, open_parent(store, options), data.page_size());
  writer.copy_memory(open.shared_data());
  source.resume();
  const std::shared_ptr<TargetHold>& hold = open.origin().hold;
  StoreResult result = writer.finish(hold ? std::optional(hold->length()) : std::nullopt);
  result.total = Clock::now() - start;
  return result;
}

}  // namespace memimg
