#include "criu-mem/capture/tracked_object.h"

#include <unistd.h>

#include "criu-mem/capture/tracking/audit.h"
#include "criu-mem/capture/tracking/tripwire.h"
#include "images/runs/backings.h"

namespace memimg {
namespace {

bool is_same_view(const SharedObject::View& first, const SharedObject::View& second) {
  const auto facts = [](const SharedObject::View& view) {
    const Area& area = view.area;
    return std::tie(view.pid, area.range, area.offset, area.device, area.inode, area.revision);
  };
  return facts(first) == facts(second);
}

// Fewer and longer ranges are quicker to scan.
RangeSet hull_of(const RangeSet& ranges) {
  return ranges.empty() ? RangeSet()
                        : RangeSet({ranges.begin()->start, std::prev(ranges.end())->end});
}

}  // namespace

TrackedObject::TrackedObject(const SharedObject& object, TrackedProcesses& processes,
                             TrackingState& state)
    : object_(object), file_(*object.file), processes_(processes), state_(state) {
  file_.held = nullptr;
}

TrackedObject::~TrackedObject() {
  try {
    if (is_guarded_) remove_tripwire(file_.open());
  } catch (const std::exception&) {
    // It does no harm where it is.
  }
}

bool TrackedObject::follow(const SharedObject& now) {
  if (!std::ranges::equal(object_.views, now.views, is_same_view)) return false;
  object_ = now;
  if (!is_guarded_) return true;
  // A truncation that began just before the tripwire was set leaves it in place.
  const File file = now.file->open();
  return has_tripwire(file) && file.size() == size_;
}

void TrackedObject::arm() {
  stale_ = {};
  try {
    const File file = file_.open();
    if (!std::exchange(has_begun_, true)) {
      size_ = file.size();
      is_guarded_ = set_tripwire(file);
    }
    // The bytes past its end can be seen only through a mapping, so a last part page is left out.
    const uint64_t page = getpagesize();
    const RangeSet wanted = object_.captured.within({Address(0), Address(round_down(size_, page))});
    const RangeSet fresh = file.data_ranges(wanted - armed_).rounded_out(page);
    for (const SharedObject::View& view : object_.views) {
      const TrackedProcess& process = processes_.at(view.pid);
      const RangeSet old = view.addresses_of(armed_);
      const PageStates states = process.memory().scan(
          hull_of(old), TargetMemory::Scan::kProtectedArm, TargetMemory::Pace::kGentle);
      up_to_date_ = up_to_date_ - view.offsets_of(old - states.unchanged);
      process.tracker().arm_shared((old - states.own) | view.addresses_of(fresh));
    }
    armed_ = armed_ | fresh;
    stale_ = armed_ - up_to_date_;
    suspects_ = suspects_ & up_to_date_;
  } catch (const Error&) {
    // A process has exited or called exec; the next freeze finds out which.
    up_to_date_ = {};
  }
}

void TrackedObject::copy(Spool& spool, Meter& meter) {
  File file = file_.open();
  if (stale_.empty() || !file.is_open()) return;
  const MappedBlob bytes(blob_of(std::move(file)));
  up_to_date_ = up_to_date_ |
                spool.update(RunMap::stored(stale_, bytes), stale_, Spool::OnFault::kSkip, meter);
}

// What the freeze copies is not armed, so the next capture finds it stale.
void TrackedObject::collect_final(Surveyor::Scans& scans) {
  if (!is_guarded_) up_to_date_ = {};
  for (const SharedObject::View& view : object_.views) {
    const RangeSet addresses = view.addresses_of(up_to_date_);
    const RangeSet unwritten = processes_.at(view.pid).memory().unwritten(hull_of(addresses));
    up_to_date_ = up_to_date_ - view.offsets_of(addresses - unwritten);
    scans[view.pid].ranges = scans[view.pid].ranges | unwritten;
  }
  const RangeSet missed = std::exchange(suspects_, {}) & up_to_date_;
  if (missed.empty()) return;
  const SharedObject::View& view = object_.views.front();
  state_.distrust(view.pid, TrackerKind::kUserfaultfd,
                  fmt::format("offset {} of {}", missed.begin()->start, file_.description.path));
  up_to_date_ = {};
}

void TrackedObject::audit(const RunMap& stored, const PageHasher& hasher, uint64_t turn,
                          const Progress& progress) {
  File file = file_.open();
  if (!file.is_open()) return;
  suspects_ = find_differing(MappedBlob(blob_of(std::move(file))),
                             share_to_audit(up_to_date_, turn), stored, hasher, progress);
}

}  // namespace memimg
