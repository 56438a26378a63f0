#pragma once

#include <map>
#include <set>

#include "criu-mem/capture/spooler.h"
#include "criu-mem/capture/survey/survey.h"
#include "criu-mem/capture/tracking/pinning.h"
#include "criu-mem/capture/tracking/tracker.h"
#include "images/format/chain.h"

namespace memimg {

// A running process, or tree, from which snapshots are taken. They are not composed yet.
class Target : public std::enable_shared_from_this<Target> {
 public:
  enum class Use { kOnce, kRepeatedly, kUntilCrash };

  Target(int pid, const CaptureOptions& options, Use use = Use::kOnce);
  Target(const Target&) = delete;
  Target& operator=(const Target&) = delete;
  ~Target();

  void choose(Surveyor::Files files) { surveyor_.choose(files); }

  // The snapshot reads from the target, which stays frozen until its resume() or our destruction.
  std::shared_ptr<SnapshotData> freeze();

  // Copies to `spooler` while the target runs, and freezes it for what changed meanwhile. Later
  // calls copy only what changed since: their spooler's parent must hold this snapshot.
  std::shared_ptr<SnapshotData> copy_live(Spooler& spooler, const Progress& progress);
  // While the target runs: audits the trackers against `chain`, which holds the last snapshot. The
  // next copy_live acts on what it finds.
  void audit(Chain& chain, const Progress& progress);
  // Forgets what was copied, so that the next spooler needs no parent.
  void start_afresh();
  // Lets the target go, and takes the trackers off it. A later capture begins anew.
  void detach();
  // After a failure.
  void abandon_capture();

  // Whoever works on the target while it is frozen does so in a scope of this.
  Pulse* pulse() const { return pulse_.get(); }
  int pid() const { return pid_; }
  bool is_used_again() const { return use_ != Use::kOnce; }
  int fatal_signal() const { return tracer_ ? tracer_->fatal_signal() : 0; }
  // Of the last snapshot.
  int captured_signal() const { return captured_signal_; }
  std::chrono::nanoseconds longest_freeze() const { return longest_freeze_; }
  std::optional<TrackerKind> slowest_tracker() const;

 private:
  struct Tracked {
    std::unique_ptr<Tracker> tracker;
    std::shared_ptr<TargetMemory> memory;
    std::string page_set;
    int tid = 0;
    RangeSet up_to_date;  // Copied since they were armed.
    bool may_pin_pages = false;
    RangeSet suspects = {};  // Found to differ by the last audit. Most have simply been written.
  };

  void attach();
  std::vector<FrozenProcess> stop();
  std::vector<AddressSpace> look();
  void release();
  uint64_t follow(const std::vector<AddressSpace>& spaces, bool last_chance);
  void copy_while_running(Spooler& spooler, const Progress& progress);
  uint64_t copy_pass(Spooler& spooler, bool is_first, const Progress& progress);
  void copy_shared_objects(const std::vector<AddressSpace>& spaces, Spooler& spooler,
                           const Progress& progress);
  PageStates collect(int pid, Tracked& tracked, Tracker::Arm arm, TargetMemory::Pace pace);
  void look_for_pinned_pages();
  // `all_stopped` is set in a freeze, which ends system calls by itself.
  bool rule_out_pins(int pid, Tracked& tracked, std::optional<bool> all_stopped);
  std::shared_ptr<SnapshotData> copy_the_rest(const std::vector<AddressSpace>& spaces,
                                              Spooler& spooler, const Progress& progress);

  int pid_;
  CaptureOptions options_;
  Use use_;
  Surveyor surveyor_;
  std::shared_ptr<Pulse> pulse_ = std::make_shared<Pulse>();
  std::shared_ptr<Tracer> tracer_;
  MappingLog mapping_log_;
  std::map<int, Tracked> tracked_;
  std::map<int, int> stuck_threads_;  // Those that failed the last capture.
  std::set<int> distrusted_;          // The processes whose tracker has missed a write.
  uint64_t audits_ = 0;
  std::optional<DescriptorHints> root_hints_;
  std::vector<std::string> warnings_;
  std::chrono::nanoseconds longest_freeze_{};
  int captured_signal_ = 0;
};

}  // namespace memimg
