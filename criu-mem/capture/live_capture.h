#pragma once

#include "criu-mem/capture/shared_tracking.h"
#include "criu-mem/capture/spooler.h"
#include "criu-mem/capture/target.h"
#include "criu-mem/capture/tracking/pacing.h"
#include "criu-mem/capture/tracking/pinning.h"
#include "criu-mem/capture/tracking/tracked_process.h"

namespace memimg {

// A series of captures that copy a target while it runs, and freeze it only for what changed
// meanwhile. take() reads as its phases; docs/architecture.md draws them.
class LiveCapture {
 public:
  enum class Use { kOnce, kRepeatedly, kUntilCrash };

  LiveCapture(int pid, const CaptureOptions& options, Use use);
  LiveCapture(const LiveCapture&) = delete;
  LiveCapture& operator=(const LiveCapture&) = delete;
  ~LiveCapture() { detach(); }

  // The snapshot points into the spools, and the target runs. Later calls copy only what changed
  // since, so their spools must know this snapshot. With Use::kOnce it ends in detach().
  std::shared_ptr<const SnapshotData> take(Spooler& spooler, FileChoice files,
                                           const Progress& progress);
  // After a failure to take a snapshot or to store it.
  void abandon();

  // While the target runs: audits the trackers against the last snapshot, whose page sets `stored`
  // gives. The next take() acts on what it finds.
  void audit(const std::function<const RunMap&(const std::string& page_set)>& stored,
             const PageHasher& hasher, const Progress& progress);
  // Forgets what was copied, so that the next spools need to know nothing.
  void start_afresh();
  // Lets the target go, and takes the trackers off it. A later take() begins anew.
  void detach();

  const Target& target() const { return target_; }
  // These are of the last take().
  std::chrono::nanoseconds longest_freeze() const { return longest_freeze_; }
  std::optional<TrackerKind> slowest_tracker() const { return slowest_tracker_; }
  int captured_signal() const { return captured_signal_; }

 private:
  using Spaces = std::vector<AddressSpace>;

  // The phases, in order.
  void copy_while_running(const SnapshotBuilder& untracked, Spooler& spooler,
                          const Progress& progress);
  FreezeFindings follow_mappings(const Spaces& spaces, int freeze_number);
  SnapshotBuilder survey_untracked(const Spaces& spaces);
  std::shared_ptr<const SnapshotData> finish(Freeze freeze, const Spaces& spaces,
                                             bool was_last_chance, Spooler& spooler,
                                             const Progress& progress);

  void copy_untracked_objects(const SnapshotBuilder& untracked, Spooler& spooler,
                              const Progress& progress);
  void copy_private_file_pages(const SnapshotBuilder& untracked, Spooler& spooler,
                               const Progress& progress);
  uint64_t make_pass(bool is_first, Spooler& spooler, const Progress& progress);
  void arm_all();
  TrackedProcess* begin_tracking(const AddressSpace& space, bool last_chance);
  TrackedProcess* find_tracked(const AddressSpace& space);
  bool is_dying() const { return target_.fatal_signal() != 0; }
  void release(Freeze freeze);

  Target target_;
  Use use_;
  TrackingState tracking_;
  TrackedProcesses tracked_;
  SharedTracking shared_{target_.surveyor(), tracked_, tracking_};
  std::optional<DescriptorHints> root_hints_;  // Taken before the first freeze, to shorten it.
  uint64_t audits_ = 0;
  std::chrono::nanoseconds longest_freeze_{};
  std::optional<TrackerKind> slowest_tracker_;
  int captured_signal_ = 0;
};

}  // namespace memimg
