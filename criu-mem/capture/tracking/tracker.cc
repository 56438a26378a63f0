#include "criu-mem/capture/tracking/tracker.h"

#include <array>

namespace memimg {

extern const TrackerType kUserfaultfdTracker, kSoftDirtyTracker;

namespace {

// The best first.
constexpr std::array kTrackerTypes{&kUserfaultfdTracker, &kSoftDirtyTracker, &kHashTracker};

size_t rank_of(TrackerKind kind) {
  return std::ranges::find(kTrackerTypes, kind, &TrackerType::kind) - kTrackerTypes.begin();
}

}  // namespace

std::string_view name(TrackerKind kind) { return kTrackerTypes.at(rank_of(kind))->name; }

RangeSet Tracker::follow(std::span<const Area> areas) {
  const RangeSet before = std::exchange(followed_, {});
  for (const Area& area : areas) followed_.add(area.range);
  return followed_ - before;
}

TrackerKind best_tracker_kind() {
  return (*std::ranges::find_if(kTrackerTypes,
                                [](const TrackerType* type) { return type->is_offered(); }))
      ->kind;
}

TrackerKind slower_of(TrackerKind first, TrackerKind second) {
  return std::ranges::max(first, second, {}, rank_of);
}

std::unique_ptr<Tracker> make_tracker(const TrackerRequest& request, bool last_chance,
                                      std::vector<std::string>& warnings) {
  std::unique_ptr<Tracker> tracker;
  std::string objection;
  for (const TrackerType* type : kTrackerTypes) {
    try {
      if (!tracker && type->is_offered()) tracker = type->make(request);
    } catch (const Error& error) {
      if (error.code() == ErrorCode::kBusy && !last_chance) return nullptr;
      if (error.code() != ErrorCode::kBusy && error.code() != ErrorCode::kUnsupported) throw;
      objection = error.what();
    }
  }
  if (!objection.empty()) {
    warnings.push_back(fmt::format("process {} is tracked by {}, with a longer freeze, because {}",
                                   request.process.pid, name(tracker->kind()), objection));
  }
  return tracker;
}

}  // namespace memimg
