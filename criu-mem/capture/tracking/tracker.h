#pragma once

#include <memory>

#include <memimg/checkpoint.h>

#include "criu-mem/capture/freezing/target_memory.h"
#include "criu-mem/capture/freezing/tracer.h"
#include "criu-mem/capture/kernel/procfs.h"
#include "criu-mem/capture/tracking/mapping_log.h"

namespace memimg {

// Knows which anonymous pages of one process have not been written since it last armed them.
class Tracker {
 public:
  enum class Arm { kNo, kYes };

  Tracker() = default;
  Tracker(const Tracker&) = delete;
  Tracker& operator=(const Tracker&) = delete;
  virtual ~Tracker() = default;

  virtual TrackerKind kind() const = 0;

  // While frozen: follows those of `areas` that it can, and nothing else. Returns the ranges that
  // it has no history of.
  virtual RangeSet follow(std::span<const Area> areas);
  const RangeSet& followed() const { return followed_; }

  // The states of the followed pages.
  virtual PageStates collect(const TargetMemory& memory, Arm arm, TargetMemory::Pace pace) = 0;
  // Reads what the last collect() armed, while the target runs.
  virtual void read(const TargetMemory& memory, std::span<const Transfer> transfers) {
    memory.read(transfers);
  }
  // Whether a write between its looking and its arming would be lost.
  virtual bool needs_freeze_to_collect() const { return false; }

  // Takes its marks off the target, stalling it as little as it can. Destruction alone is as safe.
  // Returns how long it froze the target.
  virtual std::chrono::nanoseconds finish(std::chrono::milliseconds /*timeout*/) { return {}; }

 protected:
  RangeSet followed_;
};

// The best that this kernel offers, before a target has had its say.
TrackerKind best_tracker_kind();

// A mapping that a userfaultfd tracks merges with no new one, which such a process cannot afford.
bool is_short_of_mappings(std::span<const Area> areas);

struct TrackerRequest {
  const FrozenProcess& process;
  std::span<const Area> areas;
  MappingLog& mapping_log;  // It must outlive the tracker.
  bool has_own_userfaultfd = false;
  bool last_chance = false;
};

// The best that is safe for a frozen process; `warnings` gets the reason for passing one over. Null
// if a later freeze might do better, unless this is the last chance.
std::unique_ptr<Tracker> make_tracker(Tracer& tracer, const TrackerRequest& request,
                                      std::vector<std::string>& warnings);

std::unique_ptr<Tracker> make_hash_tracker();
std::unique_ptr<Tracker> make_userfaultfd_tracker(Tracer& tracer, const TrackerRequest& request);
// Null if the bits cannot be had or checked, or another memimg is using them.
std::unique_ptr<Tracker> make_soft_dirty_tracker(const TrackerRequest& request);

}  // namespace memimg
