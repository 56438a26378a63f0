#pragma once

#include <optional>

#include "criu-mem/capture/freezing/target_memory.h"
#include "criu-mem/capture/kernel/bpf.h"

namespace memimg {

// Which anonymous pages the kernel holds, by their reference counts. Whatever can write to a page
// without a fault has a reference to it that no page table accounts for. Only a write fault can get
// such a reference to an armed page, so one that has none after it is armed is safe to track.
//
// The counts are read with BPF, from a layout that the kernel describes. Thread-safe.
class FrameHolds {
 public:
  // Nothing unless we are root and it tells held pages of our own from free ones. It takes some
  // milliseconds, so it is not for a freeze.
  static std::optional<FrameHolds> load();

  // Those of `pages` that are held, or that are not in memory to show otherwise. The process may be
  // running.
  RangeSet find_held(const TargetMemory& memory, const RangeSet& pages) const;

 private:
  using Words = std::vector<uint64_t>;

  // Of the kernel's record for a frame, in bytes.
  struct Layout {
    uint64_t size = 0;
    uint64_t head = 0;    // In the later frames of a large folio, it leads to the first.
    uint64_t counts = 0;  // Two halves of a word: its mappings less one, and its references.
    std::optional<uint64_t> folio_mappings;  // Less one. Since Linux 6.10.
  };

  FrameHolds() = default;

  Words read(const Words& addresses) const;
  uint64_t own_task() const;
  // For entries of /proc/PID/pagemap.
  std::vector<bool> are_held(const Words& entries) const;
  bool is_folio_held(uint64_t record) const;
  bool find_records(const KernelTypes& types);

  File routine_;
  Layout layout_;
  uint64_t first_record_ = 0;  // That of frame 0. The rest follow it.
};

}  // namespace memimg
