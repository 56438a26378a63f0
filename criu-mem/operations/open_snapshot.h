#pragma once

#include <mutex>

#include "criu-mem/capture/target.h"
#include "criu-mem/model/file_evidence.h"
#include "images/format/chain.h"

namespace memimg {

// The hold of a Snapshot on a running process, which ends when its user says. Thread-safe.
class TargetHold {
 public:
  TargetHold(std::unique_ptr<Target> target, Freeze freeze)
      : target_(std::move(target)), freeze_(std::move(freeze)) {}
  // For a target that runs again already.
  explicit TargetHold(std::chrono::nanoseconds length) : length_(length) {}

  void release();
  bool is_frozen() const;
  // Once it is released.
  std::chrono::nanoseconds length() const;
  Pulse* pulse() const { return target_ ? target_->pulse().get() : nullptr; }

 private:
  std::unique_ptr<Target> target_;
  mutable std::mutex mutex_;
  std::optional<Freeze> freeze_;
  std::chrono::nanoseconds length_{};
};

// The inside of a public Snapshot: the snapshot itself, which is all that a sink gets, and what
// only operations know, which is where it came from.
class OpenSnapshot {
 public:
  struct Origin {
    SourceKind kind;
    std::shared_ptr<Chain> chain = nullptr;      // Of a checkpoint.
    std::shared_ptr<TargetHold> hold = nullptr;  // Of a running process.
    std::optional<Container> container = std::nullopt;
  };

  // The lists that the public interface hands out by reference.
  struct Descriptions {
    std::vector<Process> processes;
    std::vector<MappedFile> files;
    std::vector<std::string> warnings;
  };

  OpenSnapshot(std::shared_ptr<const SnapshotData> data, Origin origin)
      : data_(std::move(data)), origin_(std::move(origin)) {}

  static Snapshot wrap(std::shared_ptr<const SnapshotData> data, Origin origin);
  static const OpenSnapshot& of(const Snapshot& snapshot) { return *snapshot.open_; }

  const SnapshotData& data() const { return *data_; }
  const std::shared_ptr<const SnapshotData>& shared_data() const { return data_; }
  const Origin& origin() const { return origin_; }
  // Made when they are first asked for, which a freeze seldom has to wait for.
  const Descriptions& descriptions() const;
  // An operation reads the snapshot in a scope of this, so that a stall lets its target go.
  Pulse* pulse() const { return origin_.hold ? origin_.hold->pulse() : nullptr; }
  // A frozen target does not wait for the digests that can be done without.
  Digests digests_to_take() const {
    return origin_.hold && origin_.hold->is_frozen() ? Digests::kWhereNoStamp : Digests::kAll;
  }

 private:
  std::shared_ptr<const SnapshotData> data_;
  Origin origin_;
  mutable std::once_flag described_;
  mutable Descriptions descriptions_;
};

}  // namespace memimg
