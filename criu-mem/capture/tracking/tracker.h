#pragma once

#include <memory>

#include <memimg/checkpoint.h>

#include "criu-mem/capture/freezing/target_memory.h"
#include "criu-mem/capture/freezing/tracer.h"
#include "criu-mem/capture/kernel/procfs.h"
#include "criu-mem/capture/tracking/mapping_log.h"

namespace memimg {

// A way to know which anonymous pages of one process have not been written since it last armed
// them.
class Tracker {
 public:
  enum class Arm { kNo, kYes };

  Tracker() = default;
  Tracker(const Tracker&) = delete;
  Tracker& operator=(const Tracker&) = delete;
  virtual ~Tracker() = default;

  virtual TrackerKind kind() const = 0;

  // Whether it can ever say that a page is unchanged.
  virtual bool vouches() const { return true; }
  // Whether it may stay on a process that now has these areas.
  virtual bool still_suits(std::span<const Area> /*areas*/) const { return true; }
  // While frozen: follows those of `areas` that it can, and nothing else. Returns the ranges that
  // it has no history of.
  virtual RangeSet follow(std::span<const Area> areas);
  const RangeSet& followed() const { return followed_; }

  // The states of the followed pages.
  virtual PageStates collect(const TargetMemory& memory, Arm arm, TargetMemory::Pace pace) = 0;
  // The same while frozen. `copied` were the process's own when it last armed them, which may save
  // it some work.
  virtual PageStates collect_in_freeze(const TargetMemory& memory, Arm arm,
                                       const RangeSet& /*copied*/) {
    return collect(memory, arm, TargetMemory::Pace::kAllCores);
  }
  // Reads what the last collect() armed, while the target runs.
  virtual void read(const TargetMemory& memory, std::span<const Transfer> transfers) {
    memory.read(transfers);
  }
  // Whether a write between its looking and its arming would be lost.
  virtual bool needs_freeze_to_collect() const { return false; }

  // While frozen: takes on a shared mapping, whose pages the caller is to arm and scan. False if it
  // cannot.
  virtual bool take_on(const Area& /*shared*/) { return false; }
  // Arms all pages of such mappings in `ranges`, even those that the process has yet to touch.
  virtual void arm_shared(const RangeSet& /*ranges*/) {}
  // Has those of them in `range` count as written.
  virtual void disarm_shared(Range /*range*/) {}

  // Takes its marks off the target, stalling it as little as it can. Destruction alone is as safe.
  // Returns how long it froze the target.
  virtual std::chrono::nanoseconds finish(const TargetMemory& /*memory*/,
                                          std::chrono::milliseconds /*timeout*/) {
    return {};
  }

 protected:
  RangeSet followed_;
};

// The frozen process that a tracker is wanted for.
struct TrackerRequest {
  Tracer& tracer;
  const FrozenProcess& process;
  std::span<const Area> areas;
  MappingLog& mapping_log;  // It must outlive the tracker.
  bool has_own_userfaultfd = false;
};

// One way to track. Each is defined in a file of its own, and listed in tracker.cc.
struct TrackerType {
  TrackerKind kind;
  std::string_view name;
  // Whether this kernel and this user allow it, before a target has had its say.
  bool (*is_offered)();
  // For a frozen process. It throws kUnsupported for a reason that the user should hear, and kBusy
  // if a later freeze might do. Null passes it over in silence.
  std::unique_ptr<Tracker> (*make)(const TrackerRequest& request);
};

// The last resort, which suits every process.
extern const TrackerType kHashTracker;

TrackerKind best_tracker_kind();
// The one that gives the longer freeze.
TrackerKind slower_of(TrackerKind first, TrackerKind second);

// The best that is safe for a frozen process; `warnings` gets the reason for passing one over. Null
// if a later freeze might do better, unless this is the last chance.
std::unique_ptr<Tracker> make_tracker(const TrackerRequest& request, bool last_chance,
                                      std::vector<std::string>& warnings);

}  // namespace memimg
