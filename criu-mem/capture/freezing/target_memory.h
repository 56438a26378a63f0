#pragma once

#include <atomic>

#include "criu-mem/capture/freezing/tracer.h"
#include "images/runs/run_map.h"

namespace memimg {

// What a scan found.
struct PageStates {
  RangeSet own;        // Anonymous pages, in memory or in swap.
  RangeSet of_file;    // Pages of a file or shared object that the process has in its tables.
  RangeSet swapped;    // Of `own`. Some may be markers that cannot be read.
  RangeSet unchanged;  // Of `own`: not written since they were last armed.
  RangeSet guard;
  std::vector<uint64_t> frames;  // For Scan::kSoftDirty: where each page of `own` is.

  // `later` must lie above.
  void append(const PageStates& later);
};

// The address space of another process: which pages it has, and their bytes. The offset of a byte
// is its address. Nothing here faults in a page that a scan did not report.
class TargetMemory final : public Backing {
 public:
  enum class Scan {
    kAnonymous,
    kFileBacked,     // As kProtected, but three times slower, to tell `own` from `of_file`.
    kProtected,      // Also finds `unchanged`, by userfaultfd write-protection.
    kProtectedArm,   // The same, and protects the rest in the same step.
    kOnlyUnchanged,  // Finds nothing else, in a third of the time. For unwritten().
    kSoftDirty,      // Also finds `unchanged`, by soft-dirty bits.
  };
  // A running target waits for its mmap lock while we scan, so it is scanned a little at a time.
  enum class Pace { kAllCores, kGentle };

  TargetMemory(int pid, int tid, std::weak_ptr<Tracer> tracer);

  PageStates scan(const RangeSet& ranges, Scan how, Pace pace = Pace::kAllCores) const;
  // Of ranges that a userfaultfd tracks, while frozen: the pages that are still armed.
  RangeSet unwritten(const RangeSet& ranges) const;
  // From /proc/PID/pagemap, one for each page.
  std::vector<uint64_t> entries(Range range) const;
  // The pages of `ranges` that cannot be read. It never waits on a userfaultfd.
  RangeSet probe(const RangeSet& ranges) const;
  void read(std::span<const Transfer> transfers) const override;

  // False once the process has exited or called exec.
  bool is_current() const;
  // Makes reads fail once `freeze` has ended, when what a snapshot promised is no longer there.
  void expire_with(const Freeze& freeze) { has_expired_ = freeze.has_ended(); }

 private:
  void scan_by_ioctl(Range range, Scan how, PageStates& states) const;
  void scan_for_unchanged(Range range, PageStates& states) const;
  void scan_by_entries(Range range, Scan how, PageStates& states) const;
  void read_pinning(std::span<const Transfer> transfers) const;
  ssize_t read_past_protection(const Transfer& transfer) const;
  void read_forcing(const Transfer& transfer) const;

  int pid_;
  int tid_;
  std::weak_ptr<Tracer> tracer_;
  uint64_t page_size_;
  File pagemap_;
  File memory_;
  std::shared_ptr<const std::atomic<bool>> has_expired_;  // Null if it never does.
};

}  // namespace memimg
