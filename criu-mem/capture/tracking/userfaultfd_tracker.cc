// Asynchronous write-protection: the kernel unprotects a page at its first write and tells nobody,
// so the target never waits for us, and is free the moment our descriptor closes.
#include <linux/userfaultfd.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "criu-mem/capture/freezing/injection.h"
#include "criu-mem/capture/kernel/kernel_abi.h"
#include "criu-mem/capture/kernel/kernel_features.h"
#include "criu-mem/capture/kernel/page_walk.h"
#include "criu-mem/capture/native/native.h"
#include "criu-mem/capture/tracking/tracker.h"

namespace memimg {
namespace {

constexpr uint64_t kLargeAreaBytes = 256 * kKiB;  // Walking less is as quick as a system call.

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

// Whether the process is near vm.max_map_count. Tracking stops mappings from merging, which could
// push it over.
bool is_short_of_mappings(std::span<const Area> areas) {
  static const uint64_t kLimit = read_sysctl("vm/max_map_count").value_or(65530);
  return areas.size() > kLimit / 2;
}

// Gives the calling thread an empty descriptor table of its own.
bool leave_descriptor_table() { return syscall(SYS_close_range, 0, ~0U, CLOSE_RANGE_UNSHARE) == 0; }

// A tracker with a userfaultfd of the target's. The descriptor is only ever in the private table of
// one thread of ours. So no child that the program forks has a copy, and the end of that thread
// always frees the target.
class UserfaultfdTracker final : public Tracker {
 public:
  UserfaultfdTracker(Tracer& tracer, const FrozenProcess& process, std::span<const Area> areas)
      : pid_(process.pid) {
    make_userfaultfd_in(tracer, process, areas, [&](int theirs) { return take_copy_of(theirs); });
    holder_.run([&] {
      uffdio_api api{UFFD_API,
                     kernel::kUserfaultProtectAsync | kernel::kUserfaultProtectUnpopulated, 0};
      if (ioctl(descriptor_, UFFDIO_API, &api) != 0)
        fail(ErrorCode::kUnsupported, "its userfaultfd refused asynchronous write-protection");
    });
  }

  // The thread's exit would close it too, but only after we had gone on.
  ~UserfaultfdTracker() override {
    holder_.run([&] { syscall(SYS_close, descriptor_); });
  }

  TrackerKind kind() const override { return TrackerKind::kUserfaultfd; }

  bool still_suits(std::span<const Area> areas) const override {
    return !is_short_of_mappings(areas);
  }

  // Only whole mappings are registered, and only while frozen: registering part of one would split
  // it, and the target's mremap fails on a range that is split.
  RangeSet follow(std::span<const Area> areas) override {
    followed_ = {};
    RangeSet fresh;
    const RangeSet left_alone = growth_to_leave_alone(areas);
    holder_.run([&] {
      for (const Area& area : areas) {
        if (left_alone.contains(area.range.start)) continue;
        if (!enrol(descriptor_, area.range, UFFDIO_REGISTER_MODE_WP)) continue;
        followed_.add(area.range);
        if (!area.has(Area::kUserfaultProtect)) fresh.add(area.range);
      }
    });
    never_armed_ = (never_armed_ & followed_) | fresh;
    return fresh;
  }

  PageStates collect(const TargetMemory& memory, Arm arm, TargetMemory::Pace pace) override {
    return collect_within(followed_, memory, arm, pace);
  }

  // A quick scan finds the copied pages that are still armed, and the full one passes over them.
  PageStates collect_in_freeze(const TargetMemory& memory, Arm arm,
                               const RangeSet& copied) override {
    constexpr uint64_t kWorthSkipping = kMiB;  // Scanning less takes as long as a system call.
    RangeSet skipped;
    if (has_quick_scan()) {
      for (const Range& range : (memory.unwritten(followed_) & copied) - never_armed_) {
        if (range.size() >= kWorthSkipping) skipped.add(range);
      }
    }
    PageStates states =
        collect_within(followed_ - skipped, memory, arm, TargetMemory::Pace::kAllCores);
    states.own = states.own | skipped;
    states.unchanged = states.unchanged | skipped;
    return states;
  }

  bool take_on(const Area& shared) override {
    bool is_ours = false;
    holder_.run([&] { is_ours = enrol(descriptor_, shared.range, UFFDIO_REGISTER_MODE_WP); });
    if (is_ours) taken_on_.add(shared.range);
    return is_ours;
  }

  // The kernel drops entries of a shared mapping at will, and with them the sign of a write. But it
  // keeps a mark in their place, so an empty entry can be counted as written.
  void arm_shared(const RangeSet& ranges) override { protect(ranges, UFFDIO_WRITEPROTECT_MODE_WP); }

  void disarm_shared(Range range) override { unprotect(taken_on_.within(range)); }

  // Closing the descriptor walks every page of a write-protected mapping with the mmap lock held
  // for writing. So the marks are cleared a little at a time, and the mappings are then switched to
  // a mode that needs no walk.
  std::chrono::nanoseconds finish(const TargetMemory& memory,
                                  std::chrono::milliseconds timeout) override {
    const RangeSet clear = clear_large_areas(memory);
    if (clear.empty()) return {};

    // In that mode a fault would wait for us. A new tracer inherits the holder's table and becomes
    // its only user, so that even under SIGKILL the kernel closes it before the target runs again.
    std::optional<Tracer> tracer;
    bool handed_over = false;
    holder_.run([&] {
      tracer.emplace(pid_, CaptureOptions{.timeout = timeout});
      handed_over = leave_descriptor_table();
    });
    if (!handed_over) return {};
    const int descriptor = std::exchange(descriptor_, -1);
    const auto start = std::chrono::steady_clock::now();
    try {
      Freeze freeze = tracer->freeze();
      tracer->run([&] {
        for (const Area& area : read_maps(pid_)) {
          if (can_be_large(area) && (RangeSet(area.range) - clear).empty())
            enrol(descriptor, area.range, UFFDIO_REGISTER_MODE_MISSING);
        }
        syscall(SYS_close, descriptor);
      });
      return std::move(freeze).release();
    } catch (const Error&) {
      return std::chrono::steady_clock::now() - start;
    }
  }

 private:
  // Returns 0, or errno. These are bare system calls because sanitizers know only one table.
  int take_copy_of(int theirs) {
    int error_number = 0;
    holder_.run([&] {
      if (leave_descriptor_table())
        descriptor_ =
            static_cast<int>(syscall(SYS_pidfd_getfd, syscall(SYS_pidfd_open, pid_, 0), theirs, 0));
      if (descriptor_ < 0) error_number = errno;
    });
    return error_number;
  }

  // A mapping can lose its registration and keep its marks, as when mremap moves it or merges
  // another with it. Writes then leave the marks in place, and arming passes over a marked page. So
  // in a mapping that we have not armed yet, every mark is false and is cleared first.
  PageStates collect_within(const RangeSet& ranges, const TargetMemory& memory, Arm arm,
                            TargetMemory::Pace pace) {
    const auto scan =
        arm == Arm::kYes ? TargetMemory::Scan::kProtectedArm : TargetMemory::Scan::kProtected;
    PageStates states = memory.scan(ranges, scan, pace);
    const RangeSet falsely_marked = states.unchanged & never_armed_;
    if (!falsely_marked.empty()) states.unchanged = states.unchanged - falsely_marked;
    if (arm == Arm::kNo) return states;
    never_armed_ = falsely_marked.empty() ? RangeSet() : falsely_marked - unprotect(falsely_marked);
    memory.scan(falsely_marked, scan, pace);
    return states;
  }

  static bool can_be_large(const Area& area) {
    return (area.is_private_anonymous() || area.has(Mapping::kShared)) &&
           area.range.size() >= kLargeAreaBytes;
  }

  // Takes the marks off the areas with many pages, if they have enough in all to be worth a freeze.
  // Returns where it succeeded.
  RangeSet clear_large_areas(const TargetMemory& memory) {
    const RangeSet ours = followed_ | taken_on_;
    std::vector<Range> areas;
    for (const Area& area : read_maps(pid_)) {
      if (can_be_large(area) && !ours.within(area.range).empty()) areas.push_back(area.range);
    }
    const PageStates states =
        memory.scan(RangeSet(areas), TargetMemory::Scan::kProtected, TargetMemory::Pace::kGentle);
    if (states.own.bytes() < 16 * kMiB) return {};
    std::erase_if(areas,
                  [&](Range area) { return states.own.within(area).bytes() < kLargeAreaBytes; });
    const RangeSet large(std::move(areas));
    const RangeSet paced =
        has_shadow_paging()
            ? (states.unchanged - states.swapped).rounded_out(page_table_bytes()) & large
            : RangeSet();
    return protect(paced, 0, walk_at_targets_pace) | unprotect(large - paced);
  }

  RangeSet unprotect(const RangeSet& ranges) { return protect(ranges, 0); }

  // Returns where it succeeded.
  RangeSet protect(const RangeSet& ranges, uint64_t mode,
                   decltype(walk_gently)& walk = walk_gently) {
    RangeSet done;
    holder_.run([&] {
      walk(ranges, [&](Range range) {
        uffdio_writeprotect request{{range.start.value(), range.size()}, mode};
        if (ioctl(descriptor_, UFFDIO_WRITEPROTECT, &request) == 0) done.add(range);
      });
    });
    return done;
  }

  int pid_;
  RangeSet taken_on_;
  RangeSet never_armed_;  // Since it was registered.
  int descriptor_ = -1;   // In the holder's table.
  TaskThread holder_;
};

std::unique_ptr<Tracker> make_userfaultfd_tracker(const TrackerRequest& request) {
  if (is_short_of_mappings(request.areas))
    fail(ErrorCode::kUnsupported, "it has over half the mappings that vm.max_map_count allows");
  // A mapping can belong to only one userfaultfd, and the target's own must not find ours there.
  if (request.has_own_userfaultfd || std::ranges::any_of(request.areas, [](const Area& area) {
        return area.has(Area::kUserfaultMissing) || area.has(Area::kUserfaultProtect);
      })) {
    fail(ErrorCode::kUnsupported, "it already has a userfaultfd");
  }
  return std::make_unique<UserfaultfdTracker>(request.tracer, request.process, request.areas);
}

}  // namespace

extern const TrackerType kUserfaultfdTracker{
    TrackerKind::kUserfaultfd, "userfaultfd",
    [] { return kNative.injector != nullptr && has_async_write_protection(); },
    make_userfaultfd_tracker};

}  // namespace memimg
