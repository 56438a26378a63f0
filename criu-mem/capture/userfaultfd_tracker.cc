// Asynchronous write-protection: the kernel unprotects a page at its first write and tells nobody,
// so the target never waits for us, and is free the moment our descriptor closes.
#include <linux/userfaultfd.h>
#include <sched.h>
#include <unistd.h>

#include "criu-mem/capture/kernel_abi.h"
#include "criu-mem/capture/kernel_features.h"
#include "criu-mem/capture/page_walk.h"
#include "criu-mem/capture/tracker.h"

namespace memimg {
namespace {

bool enrol(int userfaultfd, Range range, uint64_t mode) {
  uffdio_register request{{range.start.value(), range.size()}, mode, 0};
  return ioctl(userfaultfd, UFFDIO_REGISTER, &request) == 0;
}

// Memory that is added beside a tracked mapping cannot merge with it, and once it is tracked
// itself, nor can the next. A growing heap would gain a mapping at every checkpoint. So such growth
// stays untracked, and keeps merging, for as long as it is little enough to compare during a
// freeze.
RangeSet growth_to_leave_alone(std::span<const Area> areas) {
  const auto is_tracked = [](const Area& area) { return area.has(Area::kUserfaultProtect); };
  uint64_t tracked_bytes = 0;
  std::vector<Range> growth;
  for (size_t i = 0; i < areas.size(); ++i) {
    const Area& area = areas[i];
    const auto extends = [&](size_t other) {
      return other < areas.size() && is_tracked(areas[other]) && areas[other].flags == area.flags &&
             (areas[other].range.end == area.range.start ||
              areas[other].range.start == area.range.end);
    };
    if (!is_tracked(area) && (extends(i - 1) || extends(i + 1))) growth.push_back(area.range);
    if (is_tracked(area) && area.has(Mapping::kWrite)) tracked_bytes += area.range.size();
  }
  std::ranges::sort(growth, {}, &Range::size);
  uint64_t budget = std::clamp(tracked_bytes / 512, 4 * kMiB, 32 * kMiB);
  size_t count = 0;
  while (count < growth.size() && growth[count].size() <= budget) budget -= growth[count++].size();
  growth.resize(count);
  return RangeSet(std::move(growth));
}

class UserfaultfdTracker final : public Tracker {
 public:
  UserfaultfdTracker(int pid, File userfaultfd) : pid_(pid), userfaultfd_(std::move(userfaultfd)) {}

  TrackerKind kind() const override { return TrackerKind::kUserfaultfd; }

  // Only whole mappings are registered, and only while frozen: registering part of one would split
  // it, and the target's mremap fails on a range that is split.
  RangeSet follow(std::span<const Area> areas) override {
    followed_ = {};
    RangeSet fresh;
    const RangeSet left_alone = growth_to_leave_alone(areas);
    for (const Area& area : areas) {
      if (left_alone.contains(area.range.start)) continue;
      if (!enrol(userfaultfd_.descriptor(), area.range, UFFDIO_REGISTER_MODE_WP)) continue;
      followed_.add(area.range);
      if (!area.has(Area::kUserfaultProtect)) fresh.add(area.range);
    }
    // Older kernels leave the marks on pages that mremap moved, where they no longer mean anything.
    if (!kernel_is_at_least(6, 14)) unprotect(fresh);
    return fresh;
  }

  PageStates collect(const TargetMemory& memory, Arm arm, TargetMemory::Pace pace) override {
    using Scan = TargetMemory::Scan;
    return memory.scan(followed_, arm == Arm::kYes ? Scan::kProtectedArm : Scan::kProtected, pace);
  }

  // Closing the descriptor walks every page of a write-protected mapping with the mmap lock held
  // for writing. So the marks are cleared a little at a time, and the mappings are then switched to
  // a mode that needs no walk.
  void finish() override {
    RangeSet large;
    for (const Area& area : read_maps(pid_)) {
      if (is_large(area) && !followed_.within(area.range).empty()) large.add(area.range);
    }
    const RangeSet clear = unprotect(large);
    if (clear.empty()) return;

    Tracer tracer(pid_, {});
    // In that mode a fault would wait for us. The tracing thread becomes the descriptor's only
    // holder, so that even under SIGKILL the kernel closes it before the target runs again.
    const int descriptor = userfaultfd_.descriptor();
    bool is_private = false;
    tracer.run([&] {
      is_private = unshare(CLONE_FILES) == 0;
      // Its copies of our other descriptors would keep their locks held.
      if (is_private && descriptor > 0) close_range(0, descriptor - 1, 0);
      if (is_private) close_range(descriptor + 1, ~0U, 0);
    });
    if (!is_private) return;
    userfaultfd_ = {};
    tracer.freeze();
    tracer.run([&] {
      const File last_reference(descriptor, "a userfaultfd");
      for (const Area& area : read_maps(pid_)) {
        if (is_large(area) && (RangeSet(area.range) - clear).empty()) {
          enrol(descriptor, area.range, UFFDIO_REGISTER_MODE_MISSING);
        }
      }
    });
    tracer.release();
  }

 private:
  static bool is_large(const Area& area) {
    return area.is_private_anonymous() && area.range.size() >= 32 * kMiB;
  }

  // Returns where it succeeded.
  RangeSet unprotect(const RangeSet& ranges) const {
    RangeSet done;
    walk_gently(ranges, [&](Range range) {
      uffdio_writeprotect request{{range.start.value(), range.size()}, 0};
      if (ioctl(userfaultfd_.descriptor(), UFFDIO_WRITEPROTECT, &request) == 0) done.add(range);
    });
    return done;
  }

  int pid_;
  File userfaultfd_;
};

}  // namespace

std::unique_ptr<Tracker> make_userfaultfd_tracker(int pid, File userfaultfd) {
  uffdio_api api{UFFD_API, kernel::kUserfaultProtectAsync | kernel::kUserfaultProtectUnpopulated,
                 0};
  if (ioctl(userfaultfd.descriptor(), UFFDIO_API, &api) != 0) {
    fail(ErrorCode::kUnsupported, "its userfaultfd refused asynchronous write-protection");
  }
  return std::make_unique<UserfaultfdTracker>(pid, std::move(userfaultfd));
}

}  // namespace memimg
