#include "criu-mem/model/snapshot_data.h"

#include <set>

namespace memimg {

uint64_t SnapshotParts::stored_bytes() const {
  uint64_t bytes = 0;
  for (const ProcessRecord& process : processes)
    bytes += process.own.ranges(ExtentKind::kStored).bytes();
  for (const FileRecord& file : files) bytes += file.runs.ranges(ExtentKind::kStored).bytes();
  return bytes;
}

const ProcessRecord& SnapshotData::process(int pid) const {
  if (pid == 0) return processes().front();
  for (const auto id : {&Process::pid, &Process::host_pid}) {
    const auto found = std::ranges::find(processes(), pid, id);
    if (found != processes().end()) return *found;
  }
  fail(ErrorCode::kNotFound, "the source has no process {}; {}", pid,
       describe(Remedy::kListContents));
}

bool SnapshotData::is_partial() const {
  return std::ranges::any_of(processes(),
                             [](const Process& process) { return !process.unstopped.empty(); });
}

std::vector<std::string> SnapshotData::warnings() const {
  return warnings_about([](size_t /*file*/) { return true; });
}

std::vector<std::string> SnapshotData::warnings(const ProcessRecord& process, Range range) const {
  std::set<size_t> used;
  for (const Mapping& mapping : overlapping(process.mappings, range)) {
    const RangeSet part(mapping.range.intersect(range));
    // What a selection holds for itself may have come from the file.
    if (mapping.file && (is_selection() || process.own.only(part).ranges() != part))
      used.insert(*mapping.file);
  }
  return warnings_about([&](size_t file) { return used.contains(file); });
}

std::vector<std::string> SnapshotData::warnings_about(
    const std::function<bool(size_t)>& is_wanted) const {
  std::vector<std::string> warnings;
  for (const Process& process : processes()) {
    for (const UnstoppedThread& thread : process.unstopped) {
      warnings.push_back(
          fmt::format("the capture is partial: thread {} ({}) of process {} did not stop ({}), so "
                      "it lacks that thread's registers, and memory that the kernel or a vfork "
                      "child was writing may be torn",
                      thread.tid, thread.name, process.pid, thread.waiting));
    }
  }
  warnings.insert(warnings.end(), parts_.warnings.begin(), parts_.warnings.end());
  std::string unproven;
  for (size_t i = 0; i < files().size(); ++i) {
    if (!is_wanted(i)) continue;
    if (!files()[i].warning.empty()) warnings.push_back(files()[i].warning);
    if (files()[i].unproven) (unproven += unproven.empty() ? "" : ", ") += files()[i].path;
  }
  if (!unproven.empty()) {
    warnings.push_back(
        "the source records too little to show that these files have the bytes that the process "
        "saw: " +
        unproven);
  }
  return warnings;
}

}  // namespace memimg
