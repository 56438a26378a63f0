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

void TrackingState::distrust(int pid, TrackerKind kind, std::string_view missed_place) {
  distrusted.insert(pid);
  warnings.push_back(fmt::format(
      "the {} tracker missed a write to process {} at {}; this checkpoint is right, but up to {} "
      "before it may have stale pages; from now on all its pages are compared during the freeze",
      name(kind), pid, missed_place, kAuditTurns));
}

bool TrackedProcess::can_go_on(std::span<const Area> areas) const {
  return memory_->is_current() && tracker_->still_suits(areas) &&
         (!tracker_->vouches() || !state_.distrusted.contains(pid_));
}

uint64_t TrackedProcess::follow(int tid, std::shared_ptr<TargetMemory> memory,
                                std::span<const Area> areas, std::vector<Area> anonymous) {
  tid_ = tid;
  memory_ = std::move(memory);
  suspect_pins_if(shows_pinning(tid, areas));
  // Soft-dirty does not see writes to hugetlb pages, and a userfaultfd cannot scan part of one.
  std::erase_if(anonymous, [](const Area& area) { return area.has(Mapping::kHugetlb); });
  const RangeSet fresh = tracker_->follow(anonymous);
  up_to_date_ = up_to_date_ - fresh;
  return fresh.bytes();
}

// What the tracker says, unless it has been caught out.
PageStates TrackedProcess::believe(PageStates states) {
  const RangeSet missed = std::exchange(suspects_, {}) & up_to_date_ & states.unchanged;
  if (!missed.empty())
    state_.distrust(pid_, tracker_->kind(), fmt::format("{}", missed.begin()->start));
  if (state_.distrusted.contains(pid_)) states.unchanged = {};
  return states;
}

void TrackedProcess::arm(TargetMemory::Pace pace) {
  stale_ = {};
  try {
    const PageStates states = believe(tracker_->collect(*memory_, Tracker::Arm::kYes, pace));
    up_to_date_ = up_to_date_ & states.unchanged;
    stale_ = states.own - up_to_date_;
  } catch (const Error&) {
    // It has exited or called exec; the next freeze finds out which.
    up_to_date_ = {};
  }
}

void TrackedProcess::suspect_pins_if(bool has_sign) {
  if (has_sign && !std::exchange(may_pin_pages_, true)) pinned_ = up_to_date_;
}

// A page that was pinned as we armed it could be written unseen after we had copied it. So between
// the two, pins that last are looked for, and the rest are outwaited.
bool TrackedProcess::outwait_pins(Tracer& tracer, const Freeze* freeze) {
  bool has_ended = false;
  try {
    if (!tracker_->vouches()) return true;
    if (!may_pin_pages_) suspect_pins_if(shows_pinning(tid_, read_maps(tid_)));
    // A freeze ends system calls by itself.
    const auto has_stopped = [](const FrozenProcess& process) { return process.unstopped.empty(); };
    has_ended =
        may_pin_pages_ ||
        (freeze != nullptr ? std::ranges::all_of(freeze->processes(), has_stopped)
                           : tracer.outwait_system_calls(pid_, threads_that_may_hold_pins(pid_)));
  } catch (const Error&) {
    // It has gone, or someone else traces it.
  }
  if (!has_ended) stale_ = {};
  return has_ended;
}

void TrackedProcess::inspect_for_pins() {
  if (!may_pin_pages_) suspect_pins_if(inspect_descriptors(tid_).may_pin_pages);
}

void TrackedProcess::find_pinned() {
  if (!may_pin_pages_ || !tracker_->vouches()) return;
  if (!std::exchange(state_.has_tried_frame_holds, true)) state_.frame_holds = FrameHolds::load();
  const RangeSet doubtful = stale_ | (pinned_ & up_to_date_);
  try {
    pinned_ = state_.frame_holds ? state_.frame_holds->find_held(*memory_, doubtful) : doubtful;
  } catch (const Error&) {
    pinned_ = doubtful;
  }
  stale_ = stale_ | (doubtful - pinned_);
  up_to_date_ = up_to_date_ - stale_;
}

void TrackedProcess::copy(Spool& spool, Meter& meter) {
  const ThroughTracker memory(*tracker_, *memory_);
  const RunMap source(Run::stored(Range::everything(), memory, 0));
  up_to_date_ = up_to_date_ | spool.update(source, stale_, Spool::OnFault::kSkip, meter);
}

PageStates TrackedProcess::collect_final(const FrozenProcess& process, Tracker::Arm arm) {
  PageStates states = believe(tracker_->collect_in_freeze(*memory_, arm, up_to_date_));
  // A device writes to a pinned page without a fault, so no tracker sees it.
  up_to_date_ = process.unstopped.empty() ? (up_to_date_ & states.unchanged) - pinned_ : RangeSet();
  states.unchanged = up_to_date_;
  return states;
}

void TrackedProcess::note_captured(const FrozenProcess& process, RangeSet pages) {
  // Nothing has looked for pins on those that the freeze copied.
  if (may_pin_pages_) pinned_ = pages - up_to_date_;
  up_to_date_ = process.unstopped.empty() ? std::move(pages) : RangeSet();
  if (!may_pin_pages_ || !tracker_->vouches() || state_.frame_holds) return;
  state_.warnings.push_back(fmt::format(
      "process {} may have pinned pages (asynchronous or direct I/O, AF_XDP or a device), so all "
      "its pages are compared during the freeze; root can tell which on a kernel with BPF and BTF",
      pid_));
}

void TrackedProcess::audit(const RunMap& stored, const PageHasher& hasher, uint64_t turn,
                           const Progress& progress) {
  if (!tracker_->vouches()) return;
  suspects_ = find_differing(ThroughTracker(*tracker_, *memory_),
                             share_to_audit(up_to_date_ - pinned_, turn), stored, hasher, progress);
}

std::chrono::nanoseconds TrackedProcess::finish(std::chrono::milliseconds timeout) {
  try {
    if (memory_->is_current()) return tracker_->finish(*memory_, timeout);
  } catch (const std::exception&) {
    // Closing the tracker does the same, less gently.
  }
  return {};
}

}  // namespace memimg
