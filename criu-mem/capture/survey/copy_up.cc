#include "criu-mem/capture/survey/copy_up.h"

#include <unistd.h>

#include "criu-mem/capture/kernel/kernel_abi.h"
#include "criu-mem/capture/survey/own_page.h"

namespace memimg {
namespace {

// Whether the page that the target has at `address` is the file's own page at `offset`.
bool is_same_page(const TargetMemory& memory, Address address, const File& file, uint64_t offset) {
  const auto entry_at = [](const TargetMemory& of, Address at) {
    return of.entries(Range::of(at, getpagesize()))[0];
  };
  const uint64_t before = entry_at(memory, address);
  const OwnPage ours(file, offset);
  if (ours.read().empty()) return false;
  const uint64_t theirs = entry_at(memory, address);
  if (!(theirs & kernel::kEntryPresent)) return false;
  if (const uint64_t frame = theirs & kernel::kEntryFrame)
    return frame ==
           (entry_at(TargetMemory(getpid(), getpid(), {}), ours.address()) & kernel::kEntryFrame);
  // Without the right to see frames: our mapping has made the target's no longer the only one.
  return (before & kernel::kEntryExclusive) && !(theirs & kernel::kEntryExclusive);
}

}  // namespace

int64_t earliest_mapping_ns(int pid) {
  constexpr size_t kFlagsField = 9;
  constexpr uint64_t kHasNotCalledExec = 0x40;
  // An orphan's new parent was an ancestor too, and so is older still.
  ProcStat stat = stat_of(pid);
  while (stat.field(kFlagsField) & kHasNotCalledExec) stat = stat_of(stat.parent());
  timespec uptime{};
  clock_gettime(CLOCK_BOOTTIME, &uptime);
  return now_ns() - to_ns(uptime) +
         static_cast<int64_t>(stat.start_ticks()) * (1'000'000'000 / sysconf(_SC_CLK_TCK));
}

std::optional<bool> maps_current_copy(const AddressSpace& space, const Area& area,
                                      const LiveFile& file, int64_t earliest_ns) {
  // A copy-up sets the time of change, and opening a file to write it comes after one.
  constexpr int64_t kClockTickNs = 20'000'000;
  if (changed_ns(file.status) + kClockTickNs < earliest_ns || area.has(Mapping::kWritesThrough))
    return true;
  const RangeSet resident =
      space.memory->scan(RangeSet(area.range), TargetMemory::Scan::kFileBacked).of_file;
  if (resident.empty()) return std::nullopt;
  const Address address = resident.begin()->start;
  return is_same_page(*space.memory, address, file.open(),
                      area.offset + (address - area.range.start));
}

}  // namespace memimg
