#include "criu-mem/capture/mirror.h"

#include "images/store/store_io.h"

namespace memimg {

Mirror::Mirror(std::string directory, uint64_t page_size)
    : directory_(std::move(directory)),
      named_(false),
      hasher_(PageHasher::with_new_key(page_size)) {}

Mirror::Mirror(std::string directory, PageHasher hasher, std::shared_ptr<Chain> parent)
    : directory_(std::move(directory)),
      named_(true),
      hasher_(std::move(hasher)),
      parent_(std::move(parent)) {}

Spool& Mirror::spool(const std::string& page_set) {
  if (const auto found = spools_.find(page_set); found != spools_.end()) return *found->second;
  File file = named_ ? store_io().create(fmt::format("{}/spool-{}", directory_, page_set))
                     : File::temporary(directory_);
  auto spool = std::make_shared<Spool>(std::move(file), hasher_,
                                       parent_ ? parent_->resolve(page_set) : RunMap());
  return *spools_.emplace(page_set, std::move(spool)).first->second;
}

void Mirror::absorb(SnapshotData& data, const std::vector<RangeSet>& up_to_date,
                    const Progress& progress) {
  Meter meter(progress, stored_bytes(data));
  const auto absorb_set = [&](const std::string& page_set, RunMap& runs, const RangeSet& known) {
    const RangeSet stored = runs.ranges(ExtentKind::kStored);
    spool(page_set).update(runs, stored - known, Spool::OnFault::kThrow, meter);
  };
  for (size_t i = 0; i < data.processes.size(); ++i) {
    absorb_set(page_set_of(data.processes[i]), data.memory[i].own,
               up_to_date.empty() ? RangeSet() : up_to_date[i]);
  }
  for (FileContents& file : data.contents) {
    if (!file.page_set.empty()) absorb_set(file.page_set, file.runs, {});
  }
  data.resume();

  const auto repoint = [&](const std::string& page_set, RunMap& runs) {
    const RangeSet stored = runs.ranges(ExtentKind::kStored);
    // An up-to-date page that the spool does not know is one that the parent left out as zeros.
    RunMap zeros;
    for (const Range& range : stored) zeros.add(Run::zero(range));
    runs = spool(page_set).runs().only(stored).over(zeros.over(runs));
  };
  for (size_t i = 0; i < data.processes.size(); ++i)
    repoint(page_set_of(data.processes[i]), data.memory[i].own);
  for (FileContents& file : data.contents) {
    if (!file.page_set.empty()) repoint(file.page_set, file.runs);
  }
  for (const auto& [page_set, spool] : spools_) data.owners.push_back(spool);
  data.owners.push_back(parent_);
}

void Mirror::remove_files() const {
  for (const auto& [page_set, spool] : spools_) store_io().remove(spool->file().path());
}

}  // namespace memimg
