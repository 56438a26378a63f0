#include "criu-mem/capture/target.h"

namespace memimg {

Target::Target(int pid, const CaptureOptions& options, Tracer::Attachment attachment)
    : pid_(check_target(pid)),
      options_(options),
      attachment_(attachment),
      surveyor_(pid_, options) {
  attach();
}

Target::Capture Target::capture(FileChoice files) {
  surveyor_.prepare(files);
  Freeze held = freeze();
  const std::vector<AddressSpace> spaces = look_at(held);
  for (const AddressSpace& space : spaces) {
    if (space.memory) space.memory->expire_with(held);
  }
  SnapshotBuilder snapshot = surveyor_.survey(spaces);
  // The page tables of a process that was killed look empty rather than wrong.
  held.check();
  return {std::move(held), std::move(snapshot)};
}

void Target::attach() {
  tracer_.reset();
  tracer_ = std::make_shared<Tracer>(pid_, options_, attachment_, pulse_);
}

// An exec ends threads and moves one to another id, which looks like an exit or a refusal.
Freeze Target::freeze() {
  constexpr int kMostTries = 8;
  if (!tracer_) attach();
  tracer_->check_can_stop(std::exchange(stuck_threads_, {}));
  for (int tries = 1;; ++tries) {
    try {
      return tracer_->freeze();
    } catch (const Error& error) {
      const bool like_exec =
          error.code() == ErrorCode::kNotFound || error.code() == ErrorCode::kPermission;
      if (!like_exec || tries == kMostTries || fatal_signal() != 0 || is_gone(pid_)) throw;
    }
    attach();
  }
}

void Target::remember_stuck_threads() {
  if (tracer_ && !options_.partial) stuck_threads_ = tracer_->stuck_threads();
}

bool Target::detach() {
  const bool all_stopped = !tracer_ || tracer_->stuck_threads().empty();
  tracer_.reset();
  surveyor_.abandon();
  return all_stopped;
}

}  // namespace memimg
