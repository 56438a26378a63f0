#include "criu-mem/capture/tracking/tracker.h"

namespace memimg {
namespace {

// A tracker that vouches for no page, so that all are compared with their copies during the freeze.
class HashTracker final : public Tracker {
 public:
  TrackerKind kind() const override { return TrackerKind::kHash; }

  bool vouches() const override { return false; }

  PageStates collect(const TargetMemory& memory, Arm /*arm*/, TargetMemory::Pace pace) override {
    return memory.scan(followed_, TargetMemory::Scan::kAnonymous, pace);
  }
};

}  // namespace

const TrackerType kHashTracker{TrackerKind::kHash, "hash", [] { return true; },
                               [](const TrackerRequest& /*request*/) -> std::unique_ptr<Tracker> {
                                 return std::make_unique<HashTracker>();
                               }};

}  // namespace memimg
