#include <memimg/history.h>

#include "criu-mem/analysis/timeline.h"
#include "criu-mem/checkpoint/chain_walk.h"
#include "criu-mem/operations/on_store.h"
#include "criu-mem/operations/open_snapshot.h"
#include "criu-mem/operations/packed_source.h"
#include "images/runs/pending_file.h"

namespace memimg {
namespace {

// The value of some memory, which is read only when it has other runs than before.
class WatchedRange {
 public:
  explicit WatchedRange(Range range) : range_(range) {}

  // Returns whether `revision` has changed.
  bool update(const RunMap& memory, Revision& revision) {
    const RunMap runs =
        memory.only(RangeSet(range_)).over(RunMap(Run::missing(range_, MissingReason::kNotMapped)));
    const RangeSet same = runs.identical_to(before_) |
                          (runs.ranges(ExtentKind::kZero) & before_.ranges(ExtentKind::kZero));
    before_ = runs;
    const auto gap = std::ranges::find(runs, ExtentKind::kMissing, &Run::kind);
    if (gap != runs.end()) {
      revision.bytes.clear();
      return std::exchange(revision.missing, gap->reason) != gap->reason;
    }
    std::string bytes = revision.bytes;
    const RangeSet stale = bytes.empty() ? RangeSet(range_) : RangeSet(range_) - same;
    bytes.resize(range_.size());
    for (const Range& part : stale)
      runs.read(part.start,
                writable_bytes_of(bytes).subspan(part.start - range_.start, part.size()));
    revision.missing = MissingReason::kNone;
    return std::exchange(revision.bytes, bytes) != bytes;
  }

 private:
  Range range_;
  RunMap before_;
};

std::string timeline_page(const Snapshot& snapshot, const HistoryOptions& options) {
  const OpenSnapshot& source = OpenSnapshot::of(snapshot);
  const SnapshotData& data = source.data();
  const ProcessRecord& process = data.process(options.pid);
  Timeline timeline;
  if (const std::shared_ptr<Chain>& chain = source.origin().chain) {
    const std::vector<ChainLevel> levels = snapshot.chain();
    Meter meter(options.progress, levels.size());
    walk_activity(*chain, process, [&](size_t level, const Activity& activity) {
      timeline.add(levels[level], activity);
      meter.add(1);
    });
  } else {
    ChainLevel only;
    only.time = time_point_of(data.time_ns());
    const RangeSet held = process.memory.ranges(ExtentKind::kStored);
    timeline.add(only, {process.mappings, held, held});
  }
  return std::move(timeline).page(process, data.page_size());
}

}  // namespace

void history(const Snapshot& snapshot, Range range, const HistoryOptions& options,
             const std::function<bool(const Revision&)>& on_change) {
  if (range.empty() || range.size() > kMiB)
    fail(ErrorCode::kInvalidArgument, "a history is of 1 to {} bytes", kMiB);
  const OpenSnapshot& source = OpenSnapshot::of(snapshot);
  const Pulse::Scope at_work(source.pulse());
  const ProcessRecord& process = source.data().process(options.pid);
  WatchedRange watched(range);
  Revision revision;
  const std::shared_ptr<Chain>& chain = source.origin().chain;
  if (!chain) {
    revision.time = time_point_of(source.data().time_ns());
    watched.update(process.memory, revision);
    on_change(revision);
    return;
  }
  Meter meter(options.progress, chain->depth());
  walk_memory(*chain, source.data(), process, range, [&](size_t level, const RunMap& memory) {
    meter.add(1);
    if (!watched.update(memory, revision)) return true;
    revision.level = level;
    revision.source = as_source_name(chain->level(level).place());
    revision.time = time_point_of(chain->level(level).time_ns());
    return on_change(revision);
  });
}

void write_timeline(const Snapshot& snapshot, const std::string& path,
                    const HistoryOptions& options) {
  const std::string page = timeline_page(snapshot, options);
  if (const auto status = status_of(path); status && !S_ISREG(status->st_mode))
    return File::open(path, O_WRONLY).write(bytes_of(page));
  const PendingFile pending(output_path(path));
  pending.file().write(bytes_of(page));
  pending.publish();
}

void write_timeline(const Snapshot& snapshot, int descriptor, const HistoryOptions& options) {
  File::duplicate(descriptor, "the output").write(bytes_of(timeline_page(snapshot, options)));
}

}  // namespace memimg
