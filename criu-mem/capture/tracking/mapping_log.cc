#include "criu-mem/capture/tracking/mapping_log.h"

#include <linux/perf_event.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/sysinfo.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include <array>
#include <atomic>

namespace memimg {

namespace {

// The start of a PERF_RECORD_MMAP2.
struct MappingReport {
  perf_event_header header;
  int pid;
  int tid;
  uint64_t start;
  uint64_t size;
  uint64_t offset;
  uint32_t major;
  uint32_t minor;
  uint64_t inode;
  uint64_t generation;
  uint32_t protection;
  uint32_t flags;
};

}  // namespace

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

  // Calls visit(report) for each. Returns false if the kernel may have dropped some.
  template <typename Visit>
  bool drain(const Visit& visit) const {
    auto& state = *static_cast<perf_event_mmap_page*>(start_);
    const uint64_t head = std::atomic_ref(state.data_head).load(std::memory_order_acquire);
    // It says so only once it has room again.
    bool complete = head - state.data_tail < kBytes - kLargestReport;
    for (uint64_t at = state.data_tail; at < head; at += word<perf_event_header>(at).size) {
      const uint32_t type = word<perf_event_header>(at).type;
      if (type == PERF_RECORD_LOST) complete = false;
      if (type != PERF_RECORD_MMAP2) continue;
      std::array<uint64_t, sizeof(MappingReport) / sizeof(uint64_t)> words{};
      for (size_t i = 0; i < words.size(); ++i) words[i] = word<uint64_t>(at + i * sizeof words[i]);
      visit(std::bit_cast<MappingReport>(words));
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

bool MappingLog::listen() {
  if (!rings_.empty()) return true;
  perf_event_attr wanted{};
  wanted.size = sizeof wanted;
  wanted.type = PERF_TYPE_SOFTWARE;
  wanted.config = PERF_COUNT_SW_DUMMY;
  wanted.mmap = wanted.mmap2 = wanted.mmap_data = 1;
  for (int cpu = 0, count = get_nprocs_conf(); cpu < count; ++cpu) {
    const File event(
        static_cast<int>(syscall(SYS_perf_event_open, &wanted, -1, cpu, -1, PERF_FLAG_FD_CLOEXEC)),
        "");
    if (!event.is_open() && errno == ENODEV) continue;  // It is offline.
    if (!rings_.emplace_back(std::make_unique<Ring>(event))->is_mapped()) {
      rings_.clear();
      break;
    }
  }
  if (rings_.empty()) return false;
  drainer_.emplace([this] {
    const std::lock_guard lock(mutex_);
    drain();
    return std::chrono::milliseconds(20);
  });
  return drainer_->run([] {});  // Its chore starts after a first task.
}

void MappingLog::drain() {
  constexpr size_t kMostKept = 1 << 16;
  // A processor that has come online has no ring.
  bool complete = std::ssize(rings_) >= get_nprocs();
  for (const auto& ring : rings_) {
    complete &= ring->drain([&](const MappingReport& report) {
      if (const auto found = changed_.find(report.pid); found != changed_.end())
        found->second.push_back(Range::of(Address(report.start), report.size));
      if (written_files_ && (report.flags & MAP_SHARED) && (report.protection & PROT_WRITE))
        written_files_->emplace(makedev(report.major, report.minor), report.inode);
    });
  }
  for (auto& [pid, ranges] : changed_) {
    if (ranges.size() > kMostKept) {
      const RangeSet merged(std::move(ranges));
      ranges.assign(merged.begin(), merged.end());
      if (ranges.size() > kMostKept / 2) ranges = {Range::everything()};
    }
    if (!complete) ranges = {Range::everything()};
  }
  if (!complete || (written_files_ && written_files_->size() > kMostKept)) written_files_.reset();
}

bool MappingLog::follow(int pid) {
  if (!listen()) return false;
  const std::lock_guard lock(mutex_);
  changed_[pid];
  return true;
}

void MappingLog::forget(int pid) {
  const std::lock_guard lock(mutex_);
  changed_.erase(pid);
}

RangeSet MappingLog::take(int pid) {
  const std::lock_guard lock(mutex_);
  drain();
  return RangeSet(std::exchange(changed_[pid], {}));
}

std::optional<MappingLog::Files> MappingLog::take_written_files() {
  const std::lock_guard lock(mutex_);
  drain();
  return std::exchange(written_files_, Files());
}

}  // namespace memimg
