#include "criu-mem/capture/spooler.h"

namespace memimg {

Spooler::Spooler(const std::string& directory, uint64_t page_size)
    : Spooler([directory, hasher = PageHasher::with_new_key(page_size)](const std::string&) {
        return std::make_shared<Spool>(std::make_shared<WritableFile>(File::temporary(directory)),
                                       hasher, RunMap());
      }) {}

Spool& Spooler::spool(const std::string& page_set) {
  auto found = spools_.find(page_set);
  if (found == spools_.end()) found = spools_.emplace(page_set, make_spool_(page_set)).first;
  return *found->second;
}

void Spooler::copy(const SnapshotBuilder& data, const UpToDate& up_to_date,
                   const Progress& progress) {
  Meter meter(progress, data.stored_bytes());
  const auto copy_set = [&](const std::string& page_set, const RunMap& runs) {
    RangeSet stale = runs.ranges(ExtentKind::kStored);
    if (const auto known = up_to_date.find(page_set); known != up_to_date.end())
      stale = stale - known->second;
    spool(page_set).update(runs, stale, Spool::OnFault::kThrow, meter);
  };
  for (const ProcessRecord& process : data.processes) copy_set(page_set_of(process), process.own);
  for (const FileRecord& file : data.files) {
    if (!file.page_set.empty()) copy_set(file.page_set, file.runs);
  }
}

void Spooler::redirect(SnapshotBuilder& data) {
  const auto repoint = [&](const std::string& page_set, RunMap& runs) {
    const RangeSet stored = runs.ranges(ExtentKind::kStored);
    // An up-to-date page that the spool does not know is one that the parent left out as zeros.
    RunMap zeros;
    for (const Range& range : stored) zeros.add(Run::zero(range));
    runs = spool(page_set).runs().only(stored).over(zeros.over(runs));
  };
  for (ProcessRecord& process : data.processes) repoint(page_set_of(process), process.own);
  for (FileRecord& file : data.files) {
    if (!file.page_set.empty()) repoint(file.page_set, file.runs);
  }
  for (const auto& [page_set, spool] : spools_) data.owners.push_back(spool);
}

}  // namespace memimg
