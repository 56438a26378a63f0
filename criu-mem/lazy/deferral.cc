#include "criu-mem/lazy/deferral.h"

#include "criu-mem/capture/native/native.h"
#include "criu-mem/lazy/urgent_pages.h"

namespace memimg {

namespace {

PagesByProcess lazy_pages_but(const SnapshotData& data, const PagesByProcess& kept) {
  PagesByProcess deferred;
  for (const ProcessRecord& process : data.processes()) {
    if (process.state == ProcessState::kZombie) continue;
    RangeSet pages = process.own.ranges(ExtentKind::kStored) &
                     (process.restore.lazy - find_urgent_pages(process, data.page_size()));
    if (const auto first = kept.find(process.pid); first != kept.end())
      pages = pages - (first->second & pages).rounded_out(data.page_size());
    deferred[process.pid] = std::move(pages);
  }
  return deferred;
}

}  // namespace

bool can_run_early(const Process& process) {
  return kNative.injector != nullptr && process.machine == kNative.own.machine;
}

PagesByProcess defer_all_but(const SnapshotData& data, const PagesByProcess& working_set) {
  PagesByProcess deferred = lazy_pages_but(data, working_set);
  for (auto& [pid, pages] : deferred) {
    if (!can_run_early(data.process(pid))) pages = {};
  }
  return deferred;
}

PagesByProcess defer_unshared(const SnapshotData& data) {
  std::map<int, const Process*> by_pid;
  std::map<int, std::vector<Range>> in_common;
  for (const Process& process : data.processes()) {
    const auto parent = by_pid.find(process.parent_pid);
    for (const Mapping& mapping : process.mappings) {
      const Mapping* twin =
          parent == by_pid.end() ? nullptr : parent->second->mapping_at(mapping.range.start);
      if (twin == nullptr || twin->range != mapping.range) continue;
      for (const int pid : {process.pid, process.parent_pid}) in_common[pid].push_back(twin->range);
    }
    by_pid[process.pid] = &process;
  }
  PagesByProcess kept;
  for (auto& [pid, ranges] : in_common) kept[pid] = RangeSet(std::move(ranges));
  return lazy_pages_but(data, kept);
}

uint64_t bytes_in(const PagesByProcess& pages) {
  uint64_t bytes = 0;
  for (const auto& [pid, ranges] : pages) bytes += ranges.bytes();
  return bytes;
}

}  // namespace memimg
