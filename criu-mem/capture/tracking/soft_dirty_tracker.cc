// Soft-dirty bits: the kernel sets one at the first write to a page since they were all cleared.
// A clear bit alone does not prove that a page is what it was.
#include <sys/file.h>
#include <unistd.h>

#include <map>

#include "criu-mem/capture/kernel/kernel_abi.h"
#include "criu-mem/capture/kernel/kernel_features.h"
#include "criu-mem/capture/kernel/page_walk.h"
#include "criu-mem/capture/tracking/tracker.h"

namespace memimg {
namespace {

// Where each page is in memory or in swap, in a list for each page table; 0 where there is none.
using Frames = std::map<Address, std::vector<uint64_t>>;

Frames frames_by_table(const PageStates& states) {
  const uint64_t page = getpagesize();
  const uint64_t table = page_table_bytes();
  Frames frames;
  auto frame = states.frames.begin();
  auto list = frames.end();
  for (const Range& range : states.own) {
    for (Address at = range.start; at < range.end; at += page) {
      const Address start(round_down(at.value(), table));
      if (list == frames.end() || list->first != start)
        list = frames.emplace_hint(frames.end(), start, table / page);
      list->second[(at - start) / page] = *frame++;
    }
  }
  return frames;
}

// mremap moves whole page tables as they are, clear bits included. A table is taken to be the one
// that was here if all of its clean pages are in the frames that they were in. A few could be by
// chance, as freed frames are soon used again.
RangeSet in_tables_that_stayed(const RangeSet& clean, const Frames& before, const Frames& now) {
  constexpr uint64_t kEnoughWitnesses = 8;
  const uint64_t page = getpagesize();
  RangeSet tables;
  for (const auto& [start, frames] : now) {
    const auto earlier = before.find(start);
    if (earlier == before.end()) continue;
    const Range table = Range::of(start, page_table_bytes());
    const RangeSet witnesses = clean.within(table);
    bool agree = witnesses.bytes() >= kEnoughWitnesses * page;
    for (const Range& range : witnesses) {
      const uint64_t first = (range.start - start) / page;
      agree = agree &&
              std::ranges::equal(std::span(frames).subspan(first, range.size() / page),
                                 std::span(earlier->second).subspan(first, range.size() / page));
    }
    if (agree) tables.add(table);
  }
  return clean & tables;
}

// A tracker that trusts a clear bit only where the page has also stayed in its frame and mapping.
class SoftDirtyTracker final : public Tracker {
 public:
  SoftDirtyTracker(int pid, File clear_refs, MappingLog& log)
      : pid_(pid), clear_refs_(std::move(clear_refs)), log_(log) {}
  ~SoftDirtyTracker() override { log_.forget(pid_); }

  TrackerKind kind() const override { return TrackerKind::kSoftDirty; }
  bool needs_freeze_to_collect() const override { return true; }

  PageStates collect(const TargetMemory& memory, Arm arm, TargetMemory::Pace pace) override {
    PageStates states = memory.scan(followed_, TargetMemory::Scan::kSoftDirty, pace);
    Frames frames = frames_by_table(states);
    states.frames = {};
    states.unchanged = in_tables_that_stayed(states.unchanged, armed_frames_, frames);
    // A mapping that has grown is flagged as dirty as a whole, and its pages can then become
    // writable without their bits. A merge with a neighbour drops the flag, and leaves no trace.
    states.unchanged = states.unchanged - log_.take(pid_) - RangeSet(std::exchange(seen_away_, {}));
    if (arm == Arm::kYes) {
      clear_refs_.write(bytes_of("4"));
      armed_frames_ = std::move(frames);
    }
    return states;
  }

  // Tables can change places for a while and then go back, so the frames are checked here too.
  void read(const TargetMemory& memory, std::span<const Transfer> transfers) override {
    note_tables_away(memory, transfers);
    memory.read(transfers);
    note_tables_away(memory, transfers);
  }

 private:
  void note_tables_away(const TargetMemory& memory, std::span<const Transfer> transfers) {
    const uint64_t page = getpagesize();
    for (const auto& [offset, out] : transfers) {
      Address at(offset);
      for (const uint64_t entry : memory.entries(Range::of(at, out.size()))) {
        const Address start(round_down(at.value(), page_table_bytes()));
        const auto armed = armed_frames_.find(start);
        const uint64_t before =
            armed == armed_frames_.end() ? 0 : armed->second[(at - start) / page];
        if (before != (entry & kernel::kEntryPlace)) {
          const std::lock_guard lock(mutex_);
          // A write can give one page a new frame; a clean page in a new frame casts doubt on all.
          seen_away_.push_back((entry & kernel::kEntrySoftDirty)
                                   ? Range::of(at, page)
                                   : Range::of(start, page_table_bytes()));
        }
        at += page;
      }
    }
  }

  int pid_;
  File clear_refs_;
  MappingLog& log_;
  Frames armed_frames_;  // As they were when the bits were last cleared.
  std::mutex mutex_;
  std::vector<Range> seen_away_;  // Since then.
};

// Null if the bits cannot be checked, or another memimg is using them.
std::unique_ptr<Tracker> make_soft_dirty_tracker(const TrackerRequest& request) {
  const FrozenProcess& process = request.process;

  // There is one set of bits, so a second memimg that cleared them would blind the first.
  File clear_refs = File::try_open(proc_path(process.live_tid(), "clear_refs"), O_WRONLY);
  if (!clear_refs.is_open() || flock(clear_refs.descriptor(), LOCK_EX | LOCK_NB) != 0)
    return nullptr;
  if (!request.mapping_log.follow(process.pid)) return nullptr;
  return std::make_unique<SoftDirtyTracker>(process.pid, std::move(clear_refs),
                                            request.mapping_log);
}

}  // namespace

extern const TrackerType kSoftDirtyTracker{TrackerKind::kSoftDirty, "soft-dirty", has_soft_dirty,
                                           make_soft_dirty_tracker};

}  // namespace memimg
