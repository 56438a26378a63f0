#include "criu-mem/capture/survey.h"

#include <sys/auxv.h>
#include <unistd.h>

#include "criu-mem/capture/describe.h"
#include "criu-mem/capture/kernel_features.h"
#include "criu-mem/model/mapped_files.h"
#include "criu-mem/model/unstopped.h"
#include "images/backings.h"
#include "images/util/path.h"

namespace memimg {
namespace {

RunMap stored_in(const Backing& backing, const RangeSet& ranges) {
  RunMap runs;
  for (const Range& range : ranges) runs.add(Run::stored(range, backing, range.start.value()));
  return runs;
}

// Every process of one word size has the same vdso, so ours stands in for pages that the target has
// not touched.
const std::string& own_vdso() {
  static const std::string kImage = [] {
    for (const Area& area : read_maps(getpid())) {
      if (area.range.start.value() == getauxval(AT_SYSINFO_EHDR)) {
        return std::string(std::bit_cast<const char*>(area.range.start.value()), area.range.size());
      }
    }
    return std::string();
  }();
  return kImage;
}

// With proc_mem.force_override=never, we cannot read what the target may not. One page tells.
RangeSet closed_to_us(const Subject& subject, const RangeSet& resident, const RangeSet& own) {
  RangeSet forbidden;
  for (const Area& area : subject.areas) {
    if (!area.has(Mapping::kRead)) forbidden.add(area.range);
  }
  const RangeSet samples = resident & forbidden;
  const bool closed =
      !samples.empty() &&
      !subject.memory->probe(RangeSet(Range::of(samples.begin()->start, getpagesize()))).empty();
  return closed ? own & forbidden : RangeSet();
}

}  // namespace

// One survey, and the files that it has met.
class Surveyor::Round {
 public:
  Round(Surveyor& surveyor, const std::vector<Subject>& subjects)
      : surveyor_(surveyor), subjects_(subjects), data_(std::make_shared<SnapshotData>()) {
    surveyor.catalog_.refresh();
    data_->page_size = getpagesize();
    data_->time_ns = now_ns();
    data_->processes.resize(subjects.size());
    data_->memory.resize(subjects.size());
    for (const Subject& subject : subjects) data_->owners.push_back(subject.memory);
  }

  void add_process(size_t index) {
    data_->processes[index] = describe_process(subjects_[index].frozen, surveyor_.namespace_depth_,
                                               data_->memory[index].landmarks);
  }

  void add_mappings(size_t index) {
    const Subject& subject = subjects_[index];
    Process& process = data_->processes[index];
    const auto program = read_link(proc_path(subject.frozen.live_tid(), "exe"));
    for (const Area& area : subject.areas) {
      Mapping mapping{area.range, MappingKind::kDevice, area.flags, area.offset, area.name, {}};
      if (area.is_private_anonymous()) {
        mapping.kind = MappingKind::kAnonymous;
        mapping.offset = 0;
        if (area.name == "[heap]") data_->memory[index].landmarks.heap.end = area.range.end;
      } else if (area.name == "[vdso]") {
        mapping.kind = MappingKind::kVdso;
      } else if (area.device != 0 && !area.has(Area::kIo)) {
        add_file_of(subject, area, mapping);
        if (area.name == program && !process.program) process.program = mapping.file;
      }
      process.mappings.push_back(std::move(mapping));
    }
  }

  void add_own_pages(size_t index, const Scanned& scanned) {
    const Subject& subject = subjects_[index];
    if (!subject.memory) return;
    RangeSet anonymous;
    RangeSet file_backed;
    RangeSet left_out;
    RangeSet supplied_by_target;
    RunMap stand_ins;
    std::vector<Mapping>& mappings = data_->processes[index].mappings;
    for (size_t i = 0; i < mappings.size(); ++i) {
      const Area& area = subject.areas[i];
      const Mapping& mapping = mappings[i];
      if (mapping.kind == MappingKind::kDevice) continue;
      if (surveyor_.is_left_out(area) && mapping.kind != MappingKind::kVdso) {
        left_out.add(area.range);
        continue;
      }
      // Without the ioctl a scan costs by the address, and guard regions are all that it could
      // find.
      const bool skip = area.has(Area::kEmpty) && !has_pagemap_scan();
      if (!skip)
        (mapping.kind == MappingKind::kAnonymous ? anonymous : file_backed).add(area.range);
      if (area.has(Area::kUserfaultMissing)) supplied_by_target.add(area.range);
      if (mapping.kind == MappingKind::kVdso)
        add_vdso(subject, data_->processes[index].machine, area, stand_ins);
      if (mapping.file && mapping.offset == 0) add_first_page(mapping, stand_ins);
    }

    const TargetMemory& memory = *subject.memory;
    const PageStates of_files = memory.scan(file_backed, TargetMemory::Scan::kFileBacked);
    const PageStates rest = memory.scan(anonymous - scanned.ranges, TargetMemory::Scan::kAnonymous);
    const auto all = [&](RangeSet PageStates::*set) {
      return of_files.*set | rest.*set | scanned.states.*set;
    };
    const RangeSet own = all(&PageStates::own);
    const RangeSet unreadable = memory.probe(all(&PageStates::swapped) - scanned.states.unchanged) |
                                closed_to_us(subject, own - all(&PageStates::swapped), own);
    for (Mapping& mapping : mappings) {
      if (mapping.file && !of_files.own.within(mapping.range).empty() &&
          !mapping.has(Mapping::kShared)) {
        mapping.flags |= Mapping::kModified;
      }
    }

    RunMap gaps =
        RunMap::missing(supplied_by_target - own - with_contents(mappings, supplied_by_target),
                        MissingReason::kUserfault);
    gaps = RunMap::missing(unreadable, MissingReason::kUnreadable).over(gaps);
    gaps = RunMap::missing(all(&PageStates::guard), MissingReason::kGuard).over(gaps);
    gaps = RunMap::missing(left_out, MissingReason::kDontDump).over(gaps);
    data_->memory[index].own = gaps.over(stored_in(memory, own).over(stand_ins));
  }

  void add_file_contents() {
    std::set<uint32_t> object_ids;
    for (size_t i = 0; i < uses_.size(); ++i) {
      const FileUse& use = uses_[i];
      const LiveFile& file = *use.file;
      FileContents& contents = data_->contents[i];
      if (file.description.kind == MappingKind::kFile && !must_be_stored(use)) {
        if (use.written) {
          data_->warnings.push_back(
              fmt::format("{} is not stored, and the process can change it without a trace; give "
                          "--all to store it",
                          file.description.path));
        }
        if (!file.path.empty()) {
          use_file_on_disk(*data_, i, file.path, file.status);
        } else {
          contents.runs = RunMap(Run::missing(Range::everything(), MissingReason::kFileAbsent));
        }
        continue;
      }
      // Named by inode, so that the next dump gives the object the same name and can inherit from
      // it.
      auto id = static_cast<uint32_t>(use.inode);
      while (!object_ids.insert(id).second) ++id;
      contents.page_set = fmt::format("shmem-{}", id);
      File opened = File::try_open(file.path);
      const bool within_reach = opened.is_open() && same_inode(opened.status(), file.status);
      within_reach ? read_directly(std::move(opened), use, contents)
                   : read_through_targets(use, contents);
    }
  }

  std::shared_ptr<SnapshotData> result() { return data_; }

 private:
  struct FileUse {
    const LiveFile* file;
    ino_t inode;
    bool shared = false;
    bool written = false;  // Through a shared mapping.
    std::vector<std::pair<const Subject*, const Area*>> captured;
  };

  void add_file_of(const Subject& subject, const Area& area, Mapping& mapping) {
    const LiveFile& file = surveyor_.catalog_.find(subject.frozen.live_tid(), area);
    mapping.kind = file.description.kind;
    mapping.name = file.description.path;
    if (mapping.kind == MappingKind::kDevice) return;
    const auto [known, is_new] = file_indexes_.try_emplace(&file, uses_.size());
    if (is_new) {
      data_->add_file(file.description);
      uses_.push_back({&file, area.inode, false, false, {}});
    }
    mapping.file = known->second;
    if (file.is_dax) mapping.flags |= Mapping::kDax;
    FileUse& use = uses_[known->second];
    use.shared |= area.has(Mapping::kShared);
    if (surveyor_.is_left_out(area)) return;
    use.written |= area.has(Mapping::kShared) && area.has(Mapping::kWrite);
    use.captured.emplace_back(&subject, &area);
  }

  // A write through a mapping need not change the file's time, so no later check would see it. But
  // a database on disk can be far larger than the process.
  bool must_be_stored(const FileUse& use) const {
    constexpr uint64_t kSmallFile = 16 * kMiB;
    if (use.file->in_memory) return use.shared;
    return use.written && (surveyor_.options_.all || captured_offsets(use).bytes() <= kSmallFile);
  }

  // The addresses in `among` at which a shared object has data of its own.
  RangeSet with_contents(const std::vector<Mapping>& mappings, const RangeSet& among) const {
    RunMap runs;
    for (const Mapping& mapping : mappings) {
      if (!mapping.file || !among.contains(mapping.range.start)) continue;
      runs.add_from(data_->contents[*mapping.file].runs, file_range(mapping), mapping.range.start);
    }
    return runs.ranges(ExtentKind::kStored) | runs.ranges(ExtentKind::kInFile);
  }

  void add_vdso(const Subject& subject, Machine machine, const Area& area, RunMap& runs) {
    const bool like_ours = area.range.size() == own_vdso().size() &&
                           (machine == Machine::kX86_64 || machine == Machine::kAarch64);
    runs.add(like_ours ? Run::stored(area.range, data_->make<StringBacking>(own_vdso()), 0)
                       : Run::stored(area.range, *subject.memory, area.range.start.value()));
  }

  // From the file, because the target may never have touched it.
  void add_first_page(const Mapping& mapping, RunMap& runs) {
    const std::string& page = uses_[*mapping.file].file->first_page;
    if (page.empty() || !data_->contents[*mapping.file].page_set.empty()) return;
    runs.add(Run::stored(Range::of(mapping.range.start, page.size()),
                         data_->make<StringBacking>(page), 0));
  }

  static RangeSet captured_offsets(const FileUse& use) {
    std::vector<Range> ranges;
    ranges.reserve(use.captured.size());
    for (const auto& [subject, area] : use.captured)
      ranges.push_back(Range::of(Address(area->offset), area->range.size()));
    return RangeSet(std::move(ranges));
  }

  // The object itself knows which of its pages exist, whoever touched them.
  void read_directly(File opened, const FileUse& use, FileContents& contents) {
    const Range all = mappable_range(opened.size(), data_->page_size);
    contents.whole = use.file->is_elf && surveyor_.files_ == Files::kWholePrograms;
    const RangeSet wanted = contents.whole ? RangeSet(all) : captured_offsets(use).within(all);
    RangeSet with_data;
    RunMap zeros;
    for (const Range& range : wanted) {
      zeros.add(Run::zero(range));
      for (const Range& found : opened.data_ranges(range).rounded_out(data_->page_size))
        with_data.add(found);
    }
    const auto& backing = data_->make<FileBacking>(std::move(opened));
    contents.runs = stored_in(backing, with_data)
                        .over(zeros.over(RunMap(Run::missing(all, MissingReason::kNotSaved))));
  }

  // Reading a page that no target has in its tables would allocate it there.
  void read_through_targets(const FileUse& use, FileContents& contents) {
    RunMap runs(
        Run::missing(mappable_range(std::nullopt, data_->page_size), MissingReason::kNoAccess));
    for (const auto& [subject, area] : use.captured) {
      const TargetMemory& memory = *subject->memory;
      RunMap seen;
      seen.add_from(
          stored_in(memory,
                    memory.scan(RangeSet(area->range), TargetMemory::Scan::kFileBacked).of_file),
          area->range, Address(area->offset));
      runs = seen.over(runs);
    }
    if (const uint64_t lacking =
            (captured_offsets(use) & runs.ranges(ExtentKind::kMissing)).bytes()) {
      data_->warnings.push_back(fmt::format("{} bytes of {} are missing: {}", lacking,
                                            use.file->description.path,
                                            describe(MissingReason::kNoAccess)));
    }
    contents.runs = std::move(runs);
  }

  Surveyor& surveyor_;
  const std::vector<Subject>& subjects_;
  std::shared_ptr<SnapshotData> data_;
  std::map<const LiveFile*, size_t> file_indexes_;
  std::vector<FileUse> uses_;  // Parallel to data_->files.
};

Surveyor::Surveyor(int pid, const CaptureOptions& options)
    : options_(options), namespace_depth_(namespace_depth(pid)) {
  own_vdso();
  has_pagemap_scan();
  std::vector<int> threads = list_threads(pid);
  threads.insert(threads.begin(), pid);
  const auto live = std::ranges::find_if_not(threads, has_exited);
  if (live == threads.end()) return;
  std::vector<Area> areas;
  uint64_t resident_kib = 0;
  try {
    resident_kib = ProcFields(read_proc(*live, "status")).number("VmRSS");
    areas = read_maps(*live);
    for (const Area& area : areas) {
      if (area.device != 0 && !area.is_private_anonymous()) catalog_.find(*live, area);
    }
  } catch (const Error&) {
    return;  // The freeze has a better explanation.
  }
  // Below this, smaps takes less time than loading the iterator.
  constexpr uint64_t kSmallKiB = 128 * kKiB;
  constexpr size_t kFewAreas = 2000;
  const bool small = resident_kib < kSmallKiB && areas.size() < kFewAreas;
  // And only smaps tells which areas are empty, which a scan without the ioctl needs to know.
  if (has_pagemap_scan() && (options.live || !small)) area_reader_.use_iterator();
}

std::vector<Subject> Surveyor::look_at(const std::vector<FrozenProcess>& frozen,
                                       const std::shared_ptr<Tracer>& tracer) const {
  std::vector<Subject> subjects;
  for (const FrozenProcess& process : frozen) {
    Subject& subject = subjects.emplace_back(Subject{process, {}, {}});
    if (process.is_zombie()) continue;
    subject.areas = area_reader_.read(process.live_tid());
    subject.memory = std::make_shared<TargetMemory>(process.pid, process.live_tid(), tracer);
  }
  return subjects;
}

std::string Surveyor::page_set_of(const Subject& subject) const {
  return std::to_string(pid_in_namespace(subject.frozen.pid, namespace_depth_));
}

std::vector<Area> Surveyor::anonymous_areas(const Subject& subject) const {
  std::vector<Area> areas;
  std::ranges::copy_if(subject.areas, std::back_inserter(areas), [&](const Area& area) {
    return area.is_private_anonymous() && !is_left_out(area) &&
           !(area.has(Area::kEmpty) && !has_pagemap_scan());
  });
  return areas;
}

std::shared_ptr<SnapshotData> Surveyor::survey_files(const std::vector<Subject>& subjects) {
  Round round(*this, subjects);
  for (size_t i = 0; i < subjects.size(); ++i) round.add_mappings(i);
  round.add_file_contents();
  return round.result();
}

std::shared_ptr<SnapshotData> Surveyor::survey(const std::vector<Subject>& subjects,
                                               const std::vector<Scanned>& scanned) {
  Round round(*this, subjects);
  for (size_t i = 0; i < subjects.size(); ++i) {
    round.add_process(i);
    round.add_mappings(i);
  }
  round.add_file_contents();
  const Scanned nothing;
  for (size_t i = 0; i < subjects.size(); ++i)
    round.add_own_pages(i, scanned.empty() ? nothing : scanned[i]);
  warn_of_unstopped(*round.result());
  return round.result();
}

}  // namespace memimg
