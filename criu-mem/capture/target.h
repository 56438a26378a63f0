#pragma once

#include "criu-mem/capture/survey/survey.h"

namespace memimg {

// A running process, or a tree of them, that snapshots are taken of. It is attached to as needed.
class Target {
 public:
  // The parts of a snapshot that reads from the target, and the freeze that keeps it true.
  struct Capture {
    Freeze freeze;
    SnapshotBuilder snapshot;
  };

  // Throws unless `pid` is a process that could be captured.
  Target(int pid, const CaptureOptions& options,
         Tracer::Attachment attachment = Tracer::Attachment::kWhileFrozen);

  // The plain way, in one freeze. LiveCapture is the other.
  Capture capture(FileChoice files);

  [[nodiscard]] Freeze freeze();
  std::vector<AddressSpace> look_at(const Freeze& freeze) const {
    return surveyor_.look_at(freeze, tracer_);
  }

  // After a failed freeze: has the next one try first the threads that did not stop.
  void remember_stuck_threads();
  // Ends the tracer, which no freeze may be using. False if a thread had not stopped for it.
  bool detach();

  int pid() const { return pid_; }
  const CaptureOptions& options() const { return options_; }
  Surveyor& surveyor() { return surveyor_; }
  // From a freeze until detach().
  Tracer& tracer() const { return *tracer_; }
  // Whoever works on the target while it is frozen does so in a scope of this.
  const std::shared_ptr<Pulse>& pulse() const { return pulse_; }
  int fatal_signal() const { return tracer_ ? tracer_->fatal_signal() : 0; }

 private:
  void attach();

  int pid_;
  CaptureOptions options_;
  Tracer::Attachment attachment_;
  Surveyor surveyor_;
  std::shared_ptr<Pulse> pulse_ = std::make_shared<Pulse>();
  std::shared_ptr<Tracer> tracer_;
  std::map<int, int> stuck_threads_;  // Those that failed the last capture.
};

}  // namespace memimg
