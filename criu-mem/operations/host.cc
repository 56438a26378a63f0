#include <linux/capability.h>
#include <unistd.h>

#include <memimg/host.h>

#include "criu-mem/capture/kernel/kernel_features.h"
#include "criu-mem/capture/native/native.h"
#include "criu-mem/capture/survey/area_reader.h"
#include "criu-mem/capture/tracking/tracker.h"

namespace memimg {

std::string_view version() { return MEMIMG_VERSION; }

bool is_native(Machine machine) {
  return machine != Machine::kUnknown &&
         (machine == kNative.own.machine || machine == kNative.compat.machine);
}

HostCheck check_host() {
  const uint64_t privileges = ProcFields(read_proc(getpid(), "status")).number("CapEff", 16);
  const bool may_trace_any = (privileges >> CAP_SYS_PTRACE & 1) != 0;
  const uint64_t scope = read_sysctl("kernel/yama/ptrace_scope").value_or(0);
  const std::vector<Area> areas = read_maps(getpid());
  const bool follows_map_files = std::ranges::any_of(areas, [](const Area& area) {
    return area.device != 0 && status_of(proc_path(getpid(), area.map_files_name()));
  });

  HostCheck result;
  const auto add = [&](std::string name, bool available, std::string purpose,
                       const std::string& remedy) {
    result.capabilities.push_back(
        {std::move(name), available, false, std::move(purpose), available ? "" : remedy});
  };
  add("ptrace", scope == 0 || (may_trace_any && scope != 3), "capture your own processes",
      scope == 3 ? "kernel.yama.ptrace_scope is 3, which only a reboot undoes"
                 : "run as root, or set kernel.yama.ptrace_scope to 0");
  add("pagemap", status_of("/proc/self/pagemap").has_value(), "find the pages that a process has",
      "use a kernel built with CONFIG_PROC_PAGE_MONITOR");
  for (Capability& capability : result.capabilities) capability.required = true;
  add("ptrace-any", may_trace_any && scope != 3, "capture other users' processes",
      "run as root or with CAP_SYS_PTRACE");
  add("map-files", follows_map_files, "read untouched pages of shared memory and deleted files",
      "run as root or with CAP_CHECKPOINT_RESTORE");
  add("pagemap-scan", has_pagemap_scan(), "skip empty address space quickly",
      "use Linux 6.7 or later");
  add("userfaultfd", best_tracker_kind() == TrackerKind::kUserfaultfd,
      "track writes for live dumps and watch",
      "use Linux 6.7 or later on x86-64, or 6.10 on arm64, with userfaultfd(2) allowed");
  const bool soft_dirty = has_soft_dirty() && MappingLog().listen();
  add("soft-dirty", soft_dirty, "track writes where userfaultfd cannot",
      "run as root, on a kernel built with CONFIG_MEM_SOFT_DIRTY and CONFIG_PERF_EVENTS");
  add("bpf", AreaReader().use_iterator(),
      "shorten freezes: do without smaps, track shared memory, and find pinned pages",
      "run as root on Linux 6.1 or later, built with CONFIG_DEBUG_INFO_BTF");
  result.tracker = best_tracker_kind();
  if (result.tracker == TrackerKind::kSoftDirty && !soft_dirty) result.tracker = TrackerKind::kHash;
  return result;
}

}  // namespace memimg
