#include "criu-mem/capture/tracking/tracker.h"

#include <array>

#include "criu-mem/capture/kernel/kernel_features.h"

namespace memimg {
namespace {

// Vouches for no page, so that all are compared with their copies during the freeze.
class HashTracker final : public Tracker {
 public:
  TrackerKind kind() const override { return TrackerKind::kHash; }

  PageStates collect(const TargetMemory& memory, Arm /*arm*/, TargetMemory::Pace pace) override {
    return memory.scan(followed_, TargetMemory::Scan::kAnonymous, pace);
  }
};

std::unique_ptr<Tracker> make_fallback_tracker(const TrackerRequest& request) {
  std::unique_ptr<Tracker> tracker = make_soft_dirty_tracker(request);
  return tracker ? std::move(tracker) : make_hash_tracker();
}

}  // namespace

std::unique_ptr<Tracker> make_hash_tracker() { return std::make_unique<HashTracker>(); }

std::string_view name(TrackerKind kind) {
  constexpr std::array kNames{"userfaultfd", "soft-dirty", "hash"};
  return kNames.at(static_cast<size_t>(kind));
}

RangeSet Tracker::follow(std::span<const Area> areas) {
  const RangeSet before = std::exchange(followed_, {});
  for (const Area& area : areas) followed_.add(area.range);
  return followed_ - before;
}

TrackerKind best_tracker_kind() {
#if defined(__x86_64__)
  if (has_async_write_protection()) return TrackerKind::kUserfaultfd;
#endif
  return has_soft_dirty() ? TrackerKind::kSoftDirty : TrackerKind::kHash;
}

bool is_short_of_mappings(std::span<const Area> areas) {
  static const uint64_t kLimit = read_sysctl("vm/max_map_count").value_or(65530);
  return areas.size() > kLimit / 2;
}

std::unique_ptr<Tracker> make_tracker(Tracer& tracer, const TrackerRequest& request,
                                      std::vector<std::string>& warnings) {
  if (best_tracker_kind() != TrackerKind::kUserfaultfd) return make_fallback_tracker(request);
  try {
    if (is_short_of_mappings(request.areas))
      fail(ErrorCode::kUnsupported, "it has over half the mappings that vm.max_map_count allows");
    // A mapping can belong to only one userfaultfd, and the target's own must not find ours there.
    if (request.has_own_userfaultfd || std::ranges::any_of(request.areas, [](const Area& area) {
          return area.has(Area::kUserfaultMissing) || area.has(Area::kUserfaultProtect);
        })) {
      fail(ErrorCode::kUnsupported, "it already has a userfaultfd");
    }
    return make_userfaultfd_tracker(tracer, request);
  } catch (const Error& error) {
    if (error.code() == ErrorCode::kBusy && !request.last_chance) return nullptr;
    if (error.code() != ErrorCode::kBusy && error.code() != ErrorCode::kUnsupported) throw;
    std::unique_ptr<Tracker> fallback = make_fallback_tracker(request);
    warnings.push_back(fmt::format("process {} is tracked by {}, with a longer freeze, because {}",
                                   request.process.pid, name(fallback->kind()), error.what()));
    return fallback;
  }
}

}  // namespace memimg
