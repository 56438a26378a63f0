#pragma once

#include "criu-mem/capture/spooler.h"
#include "criu-mem/capture/survey/survey.h"
#include "criu-mem/capture/tracked_object.h"

namespace memimg {

// Which of a target's large shared objects are tracked.
//
// An object is tracked while it can have changed only through mappings that we have armed. So its
// tracking begins at a freeze in which the kernel counts no writable mapping of it but those. It
// ends at a freeze that finds any of these:
//
//   a new mapping, by anyone                       the mapping log has it
//   a fork, mremap, munmap or exit                 a view has gone, or has a new revision
//   a write or a hole made without a mapping       the tripwire has gone
//
// It may then begin again, with every page stale.
class SharedTracking {
 public:
  using Spaces = std::vector<AddressSpace>;

  SharedTracking(Surveyor& surveyor, TrackedProcesses& processes, TrackingState& state)
      : surveyor_(surveyor), processes_(processes), state_(state) {}

  // By page set.
  std::map<std::string, TrackedObject>& objects() { return objects_; }

  // In each freeze, once the processes have their trackers: drops the objects that were disturbed.
  // Returns the size of those that could be tracked and are not.
  uint64_t follow(const Spaces& spaces);
  // Later in that freeze, if passes are to come: begins to track those.
  void begin(const Spaces& spaces);

  // In the final freeze, for its survey.
  KnownPages collect_final(Surveyor::Scans& scans);
  // After that survey: adds the pages that need no copying, and a warning for each object that is
  // compared whole.
  void vouch(const Spaces& spaces, const SnapshotBuilder& data, bool was_last_chance,
             Spooler::UpToDate& up_to_date);

 private:
  // Empty if there is none.
  std::string obstacle_to(const SharedObject& object) const;

  Surveyor& surveyor_;
  TrackedProcesses& processes_;
  TrackingState& state_;
  std::map<std::string, TrackedObject> objects_;
  // These are of the last freeze.
  std::vector<SharedObject> waiting_;
  std::map<const LiveFile*, std::string> obstacles_;
};

}  // namespace memimg
