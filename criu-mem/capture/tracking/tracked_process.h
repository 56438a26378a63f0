#pragma once

#include <set>

#include "criu-mem/capture/tracking/frame_holds.h"
#include "criu-mem/capture/tracking/tracker.h"
#include "images/runs/spool.h"

namespace memimg {

// What the tracking of all of a target's processes has in common. It outlasts their trackers.
struct TrackingState {
  MappingLog mapping_log;
  std::optional<FrameHolds> frame_holds;  // Loaded for the first process that may pin pages.
  bool has_tried_frame_holds = false;
  std::set<int> distrusted;  // The processes whose tracker has missed a write.
  std::vector<std::string> warnings;

  void distrust(int pid, TrackerKind kind, std::string_view missed_place);
};

// One process of a live capture: its tracker, and which pages of its copy are up to date.
//
// A page is up to date if it was copied after the tracker armed it, and the tracker has seen no
// write since. That spares it from the freeze unless it may have been pinned in between.
class TrackedProcess {
 public:
  TrackedProcess(int pid, std::string page_set, std::unique_ptr<Tracker> tracker,
                 bool may_pin_pages, TrackingState& state)
      : pid_(pid),
        page_set_(std::move(page_set)),
        tracker_(std::move(tracker)),
        may_pin_pages_(may_pin_pages),
        state_(state) {}

  const std::string& page_set() const { return page_set_; }
  Tracker& tracker() const { return *tracker_; }
  const TargetMemory& memory() const { return *memory_; }
  bool may_pin_pages() const { return may_pin_pages_; }

  // In each freeze that looks at mappings.

  // Whether it is the same program still, and its tracker may stay.
  bool can_go_on(std::span<const Area> areas) const;
  // Has the tracker follow `anonymous`, which are among `areas`. Returns the bytes that are new to
  // it.
  uint64_t follow(int tid, std::shared_ptr<TargetMemory> memory, std::span<const Area> areas,
                  std::vector<Area> anonymous);

  // In a pass.

  // Arms the tracker, and finds the stale pages.
  void arm(TargetMemory::Pace pace);
  const RangeSet& stale() const { return stale_; }
  // Ends the pins that last for a system call, and notes any sign of others. If that fails, nothing
  // is copied in this pass. `freeze` is null if the target is running.
  bool outwait_pins(Tracer& tracer, const Freeze* freeze);
  // Looks for ways to pin pages that take too long to look for in every pass.
  void inspect_for_pins();
  // While the target runs: notes which stale pages are pinned. Those that no longer are go stale.
  void find_pinned();
  // While the target runs. What cannot be read stays stale.
  void copy(Spool& spool, Meter& meter);

  // In the final freeze, and after it.

  // The states of the followed pages, in which `unchanged` are those that are up to date.
  PageStates collect_final(const FrozenProcess& process, Tracker::Arm arm);
  // `pages` are in the snapshot as they were in that freeze.
  void note_captured(const FrozenProcess& process, RangeSet pages);

  // Between captures.

  // Hashes this turn's share of the pages again. `stored` is the last snapshot.
  void audit(const RunMap& stored, const PageHasher& hasher, uint64_t turn,
             const Progress& progress);
  void forget_copy() { up_to_date_ = {}; }
  // As Tracker::finish.
  std::chrono::nanoseconds finish(std::chrono::milliseconds timeout);

 private:
  PageStates believe(PageStates states);
  void suspect_pins_if(bool has_sign);

  int pid_;
  std::string page_set_;
  std::unique_ptr<Tracker> tracker_;
  bool may_pin_pages_;
  TrackingState& state_;
  int tid_ = 0;
  std::shared_ptr<TargetMemory> memory_;
  RangeSet up_to_date_;
  RangeSet stale_;     // In this pass.
  RangeSet pinned_;    // Those that may have been pinned when they were last copied.
  RangeSet suspects_;  // Found to differ by the last audit. Most have simply been written.
};

using TrackedProcesses = std::map<int, TrackedProcess>;  // By pid.

}  // namespace memimg
