#include "criu-mem/capture/freezing/target_memory.h"

#include <sys/uio.h>
#include <unistd.h>

#include <array>
#include <climits>

#include "criu-mem/capture/kernel/kernel_abi.h"
#include "criu-mem/capture/kernel/kernel_features.h"
#include "criu-mem/capture/kernel/page_walk.h"
#include "criu-mem/capture/kernel/procfs.h"

namespace memimg {
namespace {

// As many as the kernel buffers: with more, Linux before 6.13 could report a wrong walk_end.
using Regions = std::array<kernel::PageRegion, 512>;

kernel::PageScan request_for(Range range, Regions& regions) {
  return {.start = range.start.value(),
          .end = range.end.value(),
          .regions = reinterpret_cast<uintptr_t>(regions.data()),
          .region_count = regions.size()};
}

}  // namespace

void PageStates::append(const PageStates& later) {
  for (const auto set : {&PageStates::own, &PageStates::of_file, &PageStates::swapped,
                         &PageStates::unchanged, &PageStates::guard}) {
    for (const Range& range : later.*set) (this->*set).add(range);
  }
  frames.insert(frames.end(), later.frames.begin(), later.frames.end());
}

TargetMemory::TargetMemory(int pid, int tid, std::weak_ptr<Tracer> tracer)
    : pid_(pid),
      tid_(tid),
      tracer_(std::move(tracer)),
      page_size_(getpagesize()),
      pagemap_(File::open(proc_path(tid, "pagemap"))),
      memory_(File::open(proc_path(tid, "mem"))) {}

bool TargetMemory::is_current() const {
  uint64_t entry = 0;
  return pread(pagemap_.descriptor(), &entry, sizeof entry, 0) > 0;
}

PageStates TargetMemory::scan(const RangeSet& ranges, Scan how, Pace pace) const {
  const bool by_ioctl = how != Scan::kSoftDirty && has_pagemap_scan();
  const auto scan_range = [&](Range range, PageStates& states) {
    if (how == Scan::kOnlyUnchanged) return scan_for_unchanged(range, states);
    by_ioctl ? scan_by_ioctl(range, how, states) : scan_by_entries(range, how, states);
  };
  PageStates all;
  if (pace == Pace::kGentle) {
    walk_gently(ranges, [&](Range range) { scan_range(range, all); });
    return all;
  }
  const std::vector<RangeSet> parts = split_for_walking(ranges);
  std::vector<PageStates> results(parts.size());
  parallel_for(parts.size(), [&](size_t i) {
    for (const Range& range : parts[i]) scan_range(range, results[i]);
  });
  for (const PageStates& result : results) all.append(result);
  return all;
}

RangeSet TargetMemory::unwritten(const RangeSet& ranges) const {
  return scan(ranges, has_quick_scan() ? Scan::kOnlyUnchanged : Scan::kProtected).unchanged;
}

// The kernel has a short loop for this very question.
void TargetMemory::scan_for_unchanged(Range range, PageStates& states) const {
  using namespace kernel;
  Regions regions;
  PageScan request = request_for(range, regions);
  request.flags = kScanOnlyIfTracked;
  request.all_of = request.returned = kPageWritten;
  for (; request.start < request.end; request.start = request.walk_end) {
    const int count = ioctl(pagemap_.descriptor(), kPagemapScan, &request);
    if (count < 0) fail_errno("cannot scan the pages of process {} at {}", pid_, range.start);
    for (const PageRegion& written : std::span(regions).first(count))
      states.unchanged.add(
          {std::exchange(range.start, Address(written.end)), Address(written.start)});
  }
  states.unchanged.add(range);
}

void TargetMemory::scan_by_ioctl(Range range, Scan how, PageStates& states) const {
  using namespace kernel;
  static std::atomic<uint64_t> guard_category = kPageGuard;
  const bool tracked = how != Scan::kAnonymous;
  Regions regions;
  PageScan request = request_for(range, regions);
  request.flags = how == Scan::kProtectedArm ? kScanProtectMatching : 0;
  // Protecting a page that is not there would make the kernel build tables for it.
  request.any_of = kPagePresent | kPageSwapped;
  while (request.start < request.end) {
    request.returned = kPageSwapped | kPageSharedZero | guard_category |
                       (tracked ? kPageWritten : 0) | (how == Scan::kFileBacked ? kPageOfFile : 0);
    const int count = ioctl(pagemap_.descriptor(), kPagemapScan, &request);
    if (count < 0 && errno == EINVAL && (request.returned & kPageGuard)) {
      guard_category = 0;
      continue;
    }
    if (count < 0) fail_errno("cannot scan the pages of process {} at {}", pid_, range.start);
    for (const PageRegion& region : std::span(regions).first(count)) {
      const Range found{Address(region.start), Address(region.end)};
      if (region.categories & kPageSharedZero) continue;
      if (region.categories & kPageGuard) {
        states.guard.add(found);
      } else if (region.categories & kPageOfFile) {
        states.of_file.add(found);
      } else {
        states.own.add(found);
        if (region.categories & kPageSwapped) states.swapped.add(found);
        if (tracked && !(region.categories & kPageWritten)) states.unchanged.add(found);
      }
    }
    request.start = request.walk_end;
  }
}

std::vector<uint64_t> TargetMemory::entries(Range range) const {
  std::vector<uint64_t> result(range.size() / page_size_);
  const MutableBytes out = std::as_writable_bytes(std::span(result));
  if (pagemap_.read_some_at(range.start.value() / page_size_ * sizeof(uint64_t), out) != out.size())
    fail_exited(pid_);
  return result;
}

void TargetMemory::scan_by_entries(Range range, Scan how, PageStates& states) const {
  using namespace kernel;
  const uint64_t step = 8192 * page_size_;
  for (Address at = range.start; at < range.end;) {
    for (const uint64_t entry : entries(range.intersect(Range::of(at, step)))) {
      const Range page = Range::of(std::exchange(at, at + page_size_), page_size_);
      if (!(entry & (kEntryPresent | kEntrySwapped | kEntryGuard))) continue;
      if (entry & kEntryGuard) {
        states.guard.add(page);
      } else if (how == Scan::kFileBacked && (entry & kEntryOfFile)) {
        states.of_file.add(page);
      } else {
        states.own.add(page);
        if (entry & kEntrySwapped) states.swapped.add(page);
        if (how == Scan::kFileBacked && (entry & kEntryProtected)) states.unchanged.add(page);
        if (how == Scan::kSoftDirty) states.frames.push_back(entry & kEntryPlace);
        // A page that was discarded and then read is the shared zero page, which is never dirty.
        if (how == Scan::kSoftDirty && !(entry & kEntrySoftDirty) &&
            (entry & (kEntryExclusive | kEntrySwapped))) {
          states.unchanged.add(page);
        }
      }
    }
  }
}

RangeSet TargetMemory::probe(const RangeSet& ranges) const {
  std::mutex mutex;
  std::vector<Range> unreadable;
  for_each_batch(ranges, [&](const Batch& batch) {
    for (const Address page : batch.page_addresses(page_size_)) {
      if (read_past_protection({page.value(), batch.buffer.first(1)}) == 1) continue;
      const std::lock_guard lock(mutex);
      unreadable.push_back(Range::of(page, page_size_));
    }
  });
  return RangeSet(std::move(unreadable));
}

// process_vm_readv is the faster way, but it pins pages, and pinning a page that is shared with a
// forked relative makes the kernel copy it. So it is used only for pages that are the target's
// alone.
void TargetMemory::read(std::span<const Transfer> transfers) const {
  constexpr uint64_t kAlone = kernel::kEntryPresent | kernel::kEntryExclusive;
  constexpr uint64_t kWorthChecking = 4;
  std::vector<Transfer> pinnable;
  for (const auto& [offset, out] : transfers) {
    if (out.size() < kWorthChecking * page_size_) {
      read_forcing({offset, out});
      continue;
    }
    const uint64_t first = round_down(offset, page_size_);
    const std::vector<uint64_t> pages =
        entries({Address(first), Address(round_up(offset + out.size(), page_size_))});
    const auto is_alone = [&](size_t i) { return (pages[i] & kAlone) == kAlone; };
    for (size_t i = 0, next = 1; i < pages.size(); i = next++) {
      while (next < pages.size() && is_alone(next) == is_alone(i)) ++next;
      const uint64_t start = std::max(offset, first + i * page_size_);
      const uint64_t end = std::min(offset + out.size(), first + next * page_size_);
      const Transfer part{start, out.subspan(start - offset, end - start)};
      is_alone(i) ? pinnable.push_back(part) : read_forcing(part);
    }
  }
  read_pinning(pinnable);
  if (const auto tracer = tracer_.lock()) tracer->check_not_given_up();
  if (has_expired_ && *has_expired_)
    fail(ErrorCode::kInvalidArgument, "process {} has been resumed, so its memory cannot be read",
         pid_);
}

void TargetMemory::read_pinning(std::span<const Transfer> transfers) const {
  if (transfers.empty()) return;
  std::vector<iovec> local;
  std::vector<iovec> remote;
  for (const auto& [offset, out] : transfers.first(std::min<size_t>(transfers.size(), IOV_MAX))) {
    local.push_back({out.data(), out.size()});
    remote.push_back({pointer_to(offset), out.size()});
  }
  size_t got = std::max<ssize_t>(
      0, process_vm_readv(tid_, local.data(), local.size(), remote.data(), remote.size(), 0));
  // It stops at pages that the target itself may not read, such as PROT_NONE ones.
  for (const auto& [offset, out] : transfers) {
    if (got < out.size()) read_forcing({offset + got, out.subspan(got)});
    got -= std::min(got, out.size());
  }
}

// As pread. With proc_mem.force_override=ptrace, the kernel shows a page that the target may not
// read only to the thread that traces it.
ssize_t TargetMemory::read_past_protection(const Transfer& transfer) const {
  ssize_t got = 0;
  int error_number = 0;
  const auto attempt = [&] {
    got = pread(memory_.descriptor(), transfer.out.data(), transfer.out.size(),
                static_cast<off_t>(transfer.offset));
    error_number = errno;
  };
  attempt();
  if (got < 0 && error_number == EIO) {
    if (const auto tracer = tracer_.lock()) tracer->run(attempt);
  }
  errno = error_number;
  return got;
}

void TargetMemory::read_forcing(const Transfer& transfer) const {
  for (size_t done = 0; done < transfer.out.size();) {
    const ssize_t got = read_past_protection({transfer.offset + done, transfer.out.subspan(done)});
    if (got == 0) fail_exited(pid_);
    if (got < 0) fail_errno("cannot read process {} at {}", pid_, Address(transfer.offset + done));
    done += got;
  }
}

}  // namespace memimg
