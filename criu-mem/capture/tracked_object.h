#pragma once

#include "criu-mem/capture/survey/survey.h"
#include "criu-mem/capture/tracking/tracked_process.h"

namespace memimg {

// One shared object of a live capture, and which pages of its copy are up to date. It lasts for as
// long as nothing but its views can have changed it; SharedTracking is the judge of that.
//
// A page is up to date if it was copied after it was armed in every view, and is armed in all of
// them still. Its phases are those of a TrackedProcess.
class TrackedObject {
 public:
  // The trackers of `processes` have taken on all its views.
  TrackedObject(const SharedObject& object, TrackedProcesses& processes, TrackingState& state);
  TrackedObject(const TrackedObject&) = delete;
  TrackedObject& operator=(const TrackedObject&) = delete;
  ~TrackedObject();

  // In each freeze. False if a view has changed, or the tripwire has gone.
  bool follow(const SharedObject& now);
  // Whether it has a tripwire. Without one it is copied, but vouches for nothing.
  bool is_guarded() const { return is_guarded_; }

  // In a pass.

  void arm();
  const RangeSet& stale() const { return stale_; }
  void skip_pass() { stale_ = {}; }
  void copy(Spool& spool, Meter& meter);

  // In the final freeze.

  const SharedObject& object() const { return object_; }
  // The offsets at which it has pages, as far as the passes have seen.
  RangeSet known_pages() const { return is_guarded_ ? armed_ : RangeSet(); }
  // Adds the addresses that it has seen to be armed to `scans`, since a survey can pass over them.
  void collect_final(Surveyor::Scans& scans);
  const RangeSet& up_to_date() const { return up_to_date_; }

  // Between captures.

  void audit(const RunMap& stored, const PageHasher& hasher, uint64_t turn,
             const Progress& progress);
  void forget_copy() { up_to_date_ = {}; }

 private:
  SharedObject object_;
  // It is opened only while it is in use, so that a watch does not keep its memory from being
  // freed.
  LiveFile file_;
  TrackedProcesses& processes_;
  TrackingState& state_;
  bool has_begun_ = false;
  bool is_guarded_ = false;
  uint64_t size_ = 0;  // Before the tripwire was set.
  RangeSet armed_;     // At least once.
  RangeSet up_to_date_;
  RangeSet stale_;
  RangeSet suspects_;
};

}  // namespace memimg
