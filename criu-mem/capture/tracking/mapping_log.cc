#include "criu-mem/capture/tracking/mapping_log.h"

#include <linux/perf_event.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/sysinfo.h>
#include <unistd.h>

#include <atomic>

namespace memimg {

// One processor's reports: a page of bookkeeping, and then a circular buffer.
class MappingLog::Ring {
 public:
  explicit Ring(const File& event)
      : start_(mmap(nullptr, getpagesize() + kBytes, PROT_READ | PROT_WRITE, MAP_SHARED,
                    event.descriptor(), 0)) {}
  Ring(const Ring&) = delete;
  Ring& operator=(const Ring&) = delete;
  ~Ring() {
    if (is_mapped()) munmap(start_, getpagesize() + kBytes);
  }

  bool is_mapped() const { return start_ != MAP_FAILED; }

  // Calls visit(pid, range) for each report. Returns false if the kernel may have dropped some.
  template <typename Visit>
  bool drain(const Visit& visit) const {
    auto& state = *static_cast<perf_event_mmap_page*>(start_);
    const uint64_t head = std::atomic_ref(state.data_head).load(std::memory_order_acquire);
    // It says so only once it has room again.
    bool complete = head - state.data_tail < kBytes - kLargestReport;
    for (uint64_t at = state.data_tail; at < head; at += word<perf_event_header>(at).size) {
      const uint32_t type = word<perf_event_header>(at).type;
      if (type == PERF_RECORD_LOST) complete = false;
      if (type == PERF_RECORD_MMAP)
        visit(word<int>(at + 8),
              Range::of(Address(word<uint64_t>(at + 16)), word<uint64_t>(at + 24)));
    }
    std::atomic_ref(state.data_tail).store(head, std::memory_order_release);
    return complete;
  }

 private:
  static constexpr uint64_t kBytes = 256 * kKiB;
  static constexpr uint64_t kLargestReport = 8 * kKiB;

  // Reports are made of aligned words, so none is split by the end of the buffer.
  template <typename T>
  T word(uint64_t offset) const {
    return load<T>({static_cast<const char*>(start_) + getpagesize(), kBytes}, offset % kBytes);
  }

  void* start_;
};

MappingLog::MappingLog() = default;
MappingLog::~MappingLog() = default;

bool MappingLog::follow(int pid) {
  perf_event_attr wanted{};
  wanted.size = sizeof wanted;
  wanted.type = PERF_TYPE_SOFTWARE;
  wanted.config = PERF_COUNT_SW_DUMMY;
  wanted.mmap = wanted.mmap_data = 1;
  for (int cpu = 0, count = rings_.empty() ? get_nprocs_conf() : 0; cpu < count; ++cpu) {
    const File event(
        static_cast<int>(syscall(SYS_perf_event_open, &wanted, -1, cpu, -1, PERF_FLAG_FD_CLOEXEC)),
        "");
    if (!event.is_open() && errno == ENODEV) continue;  // It is offline.
    if (!rings_.emplace_back(std::make_unique<Ring>(event))->is_mapped()) {
      rings_.clear();
      break;
    }
  }
  if (!rings_.empty()) changed_[pid];
  return !rings_.empty();
}

RangeSet MappingLog::take(int pid) {
  // A processor that has come online has no ring.
  bool complete = std::ssize(rings_) >= get_nprocs();
  for (const auto& ring : rings_) {
    complete &= ring->drain([&](int whose, Range range) {
      if (const auto found = changed_.find(whose); found != changed_.end())
        found->second.push_back(range);
    });
  }
  for (auto& [whose, ranges] : changed_) {
    if (!complete) ranges = {Range::everything()};
  }
  return RangeSet(std::exchange(changed_[pid], {}));
}

}  // namespace memimg
