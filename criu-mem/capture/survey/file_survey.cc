#include "criu-mem/capture/survey/file_survey.h"

#include <set>

#include "criu-mem/capture/survey/copy_up.h"
#include "criu-mem/capture/survey/own_page.h"
#include "images/runs/backings.h"
#include "images/runs/page_set_name.h"

namespace memimg {

RangeSet FileSurvey::FileUse::captured_offsets() const {
  std::vector<Range> ranges;
  ranges.reserve(captured.size());
  for (const auto& [space, area] : captured)
    ranges.push_back(Range::of(Address(area->offset), area->range.size()));
  return RangeSet(std::move(ranges));
}

const LiveFile& FileSurvey::file_behind(const AddressSpace& space, const Area& area) {
  const LiveFile& file = catalog_.find(space.process.live_tid(), area);
  if (!file.on_overlay) return file;
  if (!on_overlay_.contains(&area))
    tell_copies_apart(space, areas_of_one_file(space.areas, area), file);
  return *on_overlay_.at(&area);
}

void FileSurvey::tell_copies_apart(const AddressSpace& space, std::span<const Area> areas,
                                   const LiveFile& file) {
  const auto [earliest, is_first] = earliest_mapping_ns_.try_emplace(space.process.pid);
  if (is_first) earliest->second = earliest_mapping_ns(space.process.pid);
  std::vector<std::optional<bool>> is_current;
  for (const Area& area : areas)
    is_current.push_back(maps_current_copy(space, area, file, earliest->second));
  const bool some_are = std::ranges::count(is_current, true) > 0;
  const bool some_are_not = std::ranges::count(is_current, false) > 0;
  // A program's segments were mapped together; other mappings of one file may not have been.
  const bool together =
      file.is_elf && !(some_are && some_are_not) &&
      std::ranges::any_of(areas, [](const Area& area) { return area.has(Mapping::kExecute); });
  for (size_t i = 0; i < areas.size(); ++i) {
    const bool current = together ? some_are : is_current[i].value_or(false);
    if (!current && (!together || i == 0)) {
      LiveFile& lower = lower_files_.emplace_back();
      lower.description = {MappingKind::kDeletedFile, file.description.path, {}, {}, {}};
      lower.obstacle = "its overlay may have put a copy in its place since";
    }
    on_overlay_[&areas[i]] = current ? &file : &lower_files_.back();
  }
}

void FileSurvey::add_mapping(const AddressSpace& space, const Area& area, Mapping& mapping) {
  const LiveFile& file = file_behind(space, area);
  mapping.kind = file.description.kind;
  mapping.name = file.description.path;
  if (mapping.kind == MappingKind::kDevice) return;
  const auto [known, is_new] = indexes_.try_emplace(&file, uses_.size());
  if (is_new) {
    data_.add_file(FileRecord(file.description));
    uses_.push_back({&file, area.inode});
  }
  mapping.file = known->second;
  if (file.is_dax) mapping.flags |= Mapping::kDax;
  FileUse& use = uses_[known->second];
  use.shared |= area.has(Mapping::kShared);
  if (is_left_out(area, options_)) return;
  use.written |= area.has(Mapping::kShared) && area.has(Mapping::kWrite);
  use.captured.emplace_back(&space, &area);
}

// Shared files are memory too. But a database on disk can be far larger than the process.
bool FileSurvey::must_be_stored(const FileUse& use) {
  const LiveFile& file = *use.file;
  if (file.in_memory && use.shared) return true;
  const uint64_t bytes = use.captured_offsets().bytes();
  if (use.written || file.is_overrun) return options_.all || bytes <= kSmallFileBytes;
  if (!use.shared || !file.is_restless() || file.is_remote || file.path.empty()) return false;
  if (options_.all) return true;
  if (bytes > room_for_restless_) return false;
  room_for_restless_ -= bytes;
  return true;
}

void FileSurvey::add_contents(const KnownPages& known) {
  std::set<uint32_t> object_ids;
  for (size_t i = 0; i < uses_.size(); ++i) {
    const FileUse& use = uses_[i];
    const LiveFile& file = *use.file;
    if (file.description.kind == MappingKind::kFile && file.obstacle.empty() &&
        !must_be_stored(use)) {
      leave_to_file(i);
      continue;
    }
    // Named by inode, so that the next dump gives the object the same name and can inherit from it.
    auto id = static_cast<uint32_t>(use.inode);
    while (!object_ids.insert(id).second) ++id;
    FileRecord& record = data_.files[i];
    if (!use.written) record.evidence.digest = file.digest;  // For a core that leaves it out.
    record.page_set = shared_page_set(id);
    // In a tree, its server may be among the frozen.
    File opened = file.is_remote && options_.tree ? File() : file.open();
    if (opened.is_open()) {
      read_directly(std::move(opened), use, known.contains(&file) ? known.at(&file) : RangeSet(),
                    record);
    } else {
      read_through_targets(i);
    }
  }
  choose_files_to_digest();
}

void FileSurvey::leave_to_file(size_t index) {
  const LiveFile& file = *uses_[index].file;
  FileRecord& record = data_.files[index];
  if (uses_[index].written || file.is_overrun ||
      (file.on_disk && file.is_restless() && !file.digest)) {
    if (choice_ != FileChoice::kEvenUnstable || file.is_overrun || !file.on_disk)
      return SnapshotBuilder::do_without_unstable_file(record);
    record.evidence.unstable = true;
    return data_.use_file(record, file.on_disk);
  }
  if (!file.on_disk) {
    record.runs = RunMap(Run::missing(Range::everything(), MissingReason::kFileAbsent));
    return;
  }
  data_.use_file(record, file.on_disk);
  record.evidence.digest = file.digest;
  if (file.is_settled) record.evidence.stamp = stamp_of(file.status);
}

// Programs and libraries first, and then the smallest. Without a digest only the original will do.
void FileSurvey::choose_files_to_digest() {
  std::vector<size_t> files;
  for (size_t i = 0; i < uses_.size(); ++i) {
    const FileRecord& file = data_.files[i];
    if (file.on_disk && !file.evidence.digest && !file.evidence.unstable) files.push_back(i);
  }
  std::ranges::sort(
      files, {}, [&](size_t i) { return std::pair(!uses_[i].file->is_elf, data_.files[i].size); });
  uint64_t room = options_.all ? UINT64_MAX : kDigestBytes;
  for (const size_t i : files) {
    if (*data_.files[i].size > room) continue;
    room -= *data_.files[i].size;
    data_.files[i].digest_is_due = true;
  }
}

// The object itself knows which of its pages exist, whoever touched them.
void FileSurvey::read_directly(File opened, const FileUse& use, const RangeSet& known,
                               FileRecord& record) {
  const Range all = mappable_range(opened.size(), data_.page_size);
  const bool whole = use.file->is_elf && choice_ != FileChoice::kMappedParts;
  if (whole) record.part = FileRecord::Part::kWhole;
  const RangeSet wanted = whole ? RangeSet(all) : use.captured_offsets().within(all);
  const RangeSet with_data =
      (wanted & known) | opened.data_ranges(wanted - known).rounded_out(data_.page_size);
  RunMap zeros;
  for (const Range& range : wanted) zeros.add(Run::zero(range));
  RunMap last_page;
  if (std::string page = overrun_last_page(opened); !page.empty())
    last_page.add(Run::stored({all.end - data_.page_size, all.end},
                              data_.make<StringBacking>(std::move(page)), 0));
  const RunMap stored =
      RunMap::stored(with_data, data_.make<MappedBlob>(blob_of(std::move(opened))));
  record.runs = last_page.only(wanted).over(stored).over(
      zeros.over(RunMap(Run::missing(all, MissingReason::kNotSaved))));
}

// Reading a page that no target has in its tables would allocate it there.
void FileSurvey::read_through_targets(size_t index) {
  const FileUse& use = uses_[index];
  RunMap runs(
      Run::missing(mappable_range(std::nullopt, data_.page_size), MissingReason::kNoAccess));
  for (const auto& [space, area] : use.captured) {
    const TargetMemory& memory = *space->memory;
    const RangeSet resident =
        memory.scan(RangeSet(area->range), TargetMemory::Scan::kFileBacked).of_file;
    RunMap seen;
    seen.add_from(RunMap::stored(resident, memory), area->range, Address(area->offset));
    runs = seen.over(runs);
  }
  if (const uint64_t lacking =
          (use.captured_offsets() & runs.ranges(ExtentKind::kMissing)).bytes()) {
    const LiveFile& file = *use.file;
    data_.files[index].warning =
        fmt::format("{} bytes of {} are missing: the process had not touched them, and {}", lacking,
                    file.description.path,
                    !file.obstacle.empty() ? file.obstacle
                    : file.is_remote       ? "its filesystem was not to be waited for"
                                           : "only root can open the object behind them");
  }
  data_.files[index].runs = std::move(runs);
  data_.files[index].part = FileRecord::Part::kResident;
}

}  // namespace memimg
