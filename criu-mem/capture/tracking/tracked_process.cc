#include "criu-mem/capture/tracking/tracked_process.h"

#include "criu-mem/capture/tracking/audit.h"
#include "criu-mem/capture/tracking/pinning.h"

namespace memimg {
namespace {

// A running process's memory, read with whatever checks its tracker needs.
class ThroughTracker final : public Backing {
 public:
  ThroughTracker(Tracker& tracker, const TargetMemory& memory)
      : tracker_(tracker), memory_(memory) {}

  void read(std::span<const Transfer> transfers) const override {
    tracker_.read(memory_, transfers);
  }

 private:
  Tracker& tracker_;
  const TargetMemory& memory_;
};

}  // namespace

bool TrackedProcess::can_go_on(std::span<const Area> areas) const {
  return memory_->is_current() && tracker_->still_suits(areas) &&
         (!tracker_->vouches() || !state_.distrusted.contains(pid_));
}

uint64_t TrackedProcess::follow(int tid, std::shared_ptr<TargetMemory> memory,
                                std::span<const Area> areas, std::vector<Area> anonymous) {
  tid_ = tid;
  memory_ = std::move(memory);
  may_pin_pages_ = may_pin_pages_ || shows_pinning(tid, areas);
  // Soft-dirty does not see writes to hugetlb pages, and a userfaultfd cannot scan part of one.
  std::erase_if(anonymous, [](const Area& area) { return area.has(Mapping::kHugetlb); });
  const RangeSet fresh = tracker_->follow(anonymous);
  up_to_date_ = up_to_date_ - fresh;
  return fresh.bytes();
}

// What the tracker says, unless it has been caught out.
PageStates TrackedProcess::collect(Tracker::Arm arm, TargetMemory::Pace pace) {
  PageStates states = tracker_->collect(*memory_, arm, pace);
  const RangeSet missed = std::exchange(suspects_, {}) & up_to_date_ & states.unchanged;
  if (!missed.empty()) {
    state_.distrusted.insert(pid_);
    state_.warnings.push_back(fmt::format(
        "the {} tracker missed a write to process {} at {}; this checkpoint is right, but up to {} "
        "before it may have stale pages; from now on all its pages are compared during the freeze",
        name(tracker_->kind()), pid_, missed.begin()->start, kAuditTurns));
  }
  if (state_.distrusted.contains(pid_)) states.unchanged = {};
  return states;
}

// A page that was pinned as we armed it could be written unseen after we had copied it. So between
// the two, pins that last are looked for, and the rest are outwaited. False if that fails.
bool TrackedProcess::rule_out_pins(Tracer& tracer, const Freeze* freeze) {
  if (!can_vouch()) return true;
  may_pin_pages_ = shows_pinning(tid_, read_maps(tid_));
  if (freeze == nullptr) return tracer.outwait_system_calls(pid_, threads_that_may_hold_pins(pid_));
  // A freeze ends system calls by itself.
  return std::ranges::all_of(
      freeze->processes(), [](const FrozenProcess& process) { return process.unstopped.empty(); });
}

RangeSet TrackedProcess::find_stale(Tracer& tracer, const Freeze* freeze) {
  try {
    const PageStates states =
        collect(Tracker::Arm::kYes,
                freeze != nullptr ? TargetMemory::Pace::kAllCores : TargetMemory::Pace::kGentle);
    up_to_date_ = up_to_date_ & states.unchanged;
    RangeSet stale = states.own - up_to_date_;
    if (!stale.empty() && rule_out_pins(tracer, freeze)) return stale;
  } catch (const Error&) {
    // It has exited or called exec, or someone else traces it; the next freeze finds out which.
    up_to_date_ = {};
  }
  return {};
}

void TrackedProcess::look_for_pins() {
  may_pin_pages_ = may_pin_pages_ || inspect_descriptors(tid_).may_pin_pages;
}

void TrackedProcess::copy(const RangeSet& stale, Spool& spool, Meter& meter) {
  const ThroughTracker memory(*tracker_, *memory_);
  const RunMap source(Run::stored(Range::everything(), memory, 0));
  up_to_date_ = up_to_date_ | spool.update(source, stale, Spool::OnFault::kSkip, meter);
}

PageStates TrackedProcess::collect_final(const FrozenProcess& process, Tracker::Arm arm) {
  PageStates states = collect(arm, TargetMemory::Pace::kAllCores);
  // A device writes to a pinned page without a fault, so no tracker sees it.
  states.unchanged =
      can_vouch() && process.unstopped.empty() ? up_to_date_ & states.unchanged : RangeSet();
  return states;
}

void TrackedProcess::note_captured(const FrozenProcess& process, RangeSet pages) {
  up_to_date_ = process.unstopped.empty() ? std::move(pages) : RangeSet();
  if (!may_pin_pages_ || !tracker_->vouches()) return;
  state_.warnings.push_back(
      fmt::format("process {} may have pinned pages (asynchronous or direct I/O, AF_XDP or a "
                  "device), so all its pages are compared during the freeze",
                  pid_));
}

void TrackedProcess::audit(const RunMap& stored, const PageHasher& hasher, uint64_t turn,
                           const Progress& progress) {
  if (!can_vouch()) return;
  suspects_ = find_differing(ThroughTracker(*tracker_, *memory_), share_to_audit(up_to_date_, turn),
                             stored, hasher, progress);
}

std::chrono::nanoseconds TrackedProcess::finish(std::chrono::milliseconds timeout) {
  try {
    if (memory_->is_current()) return tracker_->finish(timeout);
  } catch (const std::exception&) {
    // Closing the tracker does the same, less gently.
  }
  return {};
}

}  // namespace memimg
