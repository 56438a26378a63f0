#include "criu-mem/capture/survey/survey.h"

#include <sys/auxv.h>
#include <unistd.h>

#include "criu-mem/capture/kernel/kernel_features.h"
#include "criu-mem/capture/native/native.h"
#include "criu-mem/capture/survey/describe.h"
#include "criu-mem/capture/survey/file_survey.h"
#include "images/runs/backings.h"
#include "images/util/path.h"

namespace memimg {
namespace {

// Every process of one word size has the same vdso, so ours stands in for pages that the target has
// not touched.
const std::string& own_vdso() {
  static const std::string kImage = [] {
    for (const Area& area : read_maps(getpid())) {
      if (area.range.start.value() == getauxval(AT_SYSINFO_EHDR)) {
        return std::string(static_cast<const char*>(pointer_to(area.range.start.value())),
                           area.range.size());
      }
    }
    return std::string();
  }();
  return kImage;
}

// With proc_mem.force_override=never, we cannot read what the target may not. One page tells.
RangeSet closed_to_us(const AddressSpace& space, const RangeSet& resident, const RangeSet& own) {
  RangeSet forbidden;
  for (const Area& area : space.areas) {
    if (!area.has(Mapping::kRead)) forbidden.add(area.range);
  }
  const RangeSet samples = resident & forbidden;
  const bool closed =
      !samples.empty() &&
      !space.memory->probe(RangeSet(Range::of(samples.begin()->start, getpagesize()))).empty();
  return closed ? own & forbidden : RangeSet();
}

}  // namespace

// One snapshot in the making.
class Surveyor::Survey {
 public:
  Survey(Surveyor& surveyor, const std::vector<AddressSpace>& spaces)
      : surveyor_(surveyor),
        spaces_(spaces),
        files_(surveyor.catalog_, surveyor.options_, surveyor.files_, data_) {
    surveyor.catalog_.refresh(FileCatalog::Phase::kInFreeze);
    data_.page_size = getpagesize();
    data_.time_ns = now_ns();
    data_.system = surveyor.system_;
    data_.processes.resize(spaces.size());

    for (const AddressSpace& space : spaces) data_.owners.push_back(space.memory);
  }

  void add_process(size_t index) {
    data_.processes[index] = describe_process(spaces_[index].process, surveyor_.namespace_depth_);
  }

  void add_mappings(size_t index) {
    const AddressSpace& space = spaces_[index];
    ProcessRecord& process = data_.processes[index];
    const auto program = read_link(proc_path(space.process.live_tid(), "exe"));
    for (const Area& area : space.areas) {
      Mapping mapping{area.range, MappingKind::kDevice, area.flags, area.offset, area.name, {}};
      if (area.is_private_anonymous()) {
        mapping.kind = MappingKind::kAnonymous;
        mapping.offset = 0;
        if (area.name == "[heap]") process.landmarks.heap.end = area.range.end;
      } else if (area.name == "[vdso]") {
        mapping.kind = MappingKind::kVdso;
      } else if (area.device != 0 && !area.has(Area::kIo)) {
        files_.add_mapping(space, area, mapping);
        if (area.name == program && !process.program) process.program = mapping.file;
      }
      process.mappings.push_back(std::move(mapping));
    }
  }

  void add_own_pages(size_t index, const Scanned& scanned) {
    const AddressSpace& space = spaces_[index];
    if (!space.memory) return;
    RangeSet anonymous;
    RangeSet file_backed;
    RangeSet shared;
    RangeSet left_out;
    RangeSet supplied_by_target;
    RunMap stand_ins;
    std::vector<Mapping>& mappings = data_.processes[index].mappings;
    for (size_t i = 0; i < mappings.size(); ++i) {
      const Area& area = space.areas[i];
      const Mapping& mapping = mappings[i];
      if (mapping.kind == MappingKind::kDevice) continue;
      if (is_left_out(area, surveyor_.options_) && mapping.kind != MappingKind::kVdso) {
        left_out.add(area.range);
        continue;
      }
      // Without the ioctl a scan costs by the address, and guard regions are all that it could
      // find.
      if (!area.has(Area::kEmpty))
        (mapping.kind == MappingKind::kAnonymous ? anonymous : file_backed).add(area.range);
      if (area.has(Mapping::kShared)) shared.add(area.range);
      if (area.has(Area::kUserfaultMissing)) supplied_by_target.add(area.range);
      if (mapping.kind == MappingKind::kVdso)
        add_vdso(space, data_.processes[index].machine, area, stand_ins);
      if (mapping.file && mapping.offset == 0) add_first_page(mapping, stand_ins);
    }

    const TargetMemory& memory = *space.memory;
    PageStates of_files =
        memory.scan(file_backed - scanned.ranges, TargetMemory::Scan::kFileBacked);
    // A userfaultfd's mark on an empty entry looks like a page in swap.
    const RangeSet bare_marks = of_files.unchanged & shared;
    of_files.own = of_files.own - bare_marks;
    of_files.swapped = of_files.swapped - bare_marks;
    const PageStates rest = memory.scan(anonymous - scanned.ranges, TargetMemory::Scan::kAnonymous);
    const auto all = [&](RangeSet PageStates::*set) {
      return of_files.*set | rest.*set | scanned.states.*set;
    };
    const RangeSet own = all(&PageStates::own);
    const RangeSet unreadable = memory.probe(all(&PageStates::swapped) - scanned.states.unchanged) |
                                closed_to_us(space, own - all(&PageStates::swapped), own);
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
    data_.processes[index].own = gaps.over(RunMap::stored(own, memory).over(stand_ins));
  }

  // The part of add_own_pages() that is in private mappings of files.
  void add_private_file_pages(size_t index) {
    const AddressSpace& space = spaces_[index];
    if (!space.memory) return;
    RangeSet ranges;
    RunMap stand_ins;
    for (size_t i = 0; i < space.areas.size(); ++i) {
      const Area& area = space.areas[i];
      const Mapping& mapping = data_.processes[index].mappings[i];
      if (!mapping.file || area.has(Mapping::kShared) || is_left_out(area, surveyor_.options_))
        continue;
      if (!area.has(Area::kEmpty)) ranges.add(area.range);
      if (mapping.offset == 0) add_first_page(mapping, stand_ins);
    }
    const PageStates states =
        space.memory->scan(ranges, TargetMemory::Scan::kFileBacked, TargetMemory::Pace::kGentle);
    data_.processes[index].host_pid = space.process.pid;
    data_.processes[index].own = RunMap::stored(states.own, *space.memory).over(stand_ins);
  }

  void add_file_contents(const KnownPages& known) { files_.add_contents(known); }

  SnapshotBuilder result() { return std::move(data_); }

 private:
  // The addresses in `among` at which a shared object has data of its own.
  RangeSet with_contents(const std::vector<Mapping>& mappings, const RangeSet& among) const {
    RunMap runs;
    for (const Mapping& mapping : mappings) {
      if (!mapping.file || !among.contains(mapping.range.start)) continue;
      runs.add_from(data_.files[*mapping.file].runs, file_range(mapping), mapping.range.start);
    }
    return runs.ranges(ExtentKind::kStored) | runs.ranges(ExtentKind::kInFile);
  }

  void add_vdso(const AddressSpace& space, Machine machine, const Area& area, RunMap& runs) {
    const bool like_ours = area.range.size() == own_vdso().size() && machine == kNative.own.machine;
    runs.add(like_ours ? Run::stored(area.range, data_.make<StringBacking>(own_vdso()), 0)
                       : Run::stored(area.range, *space.memory, area.range.start.value()));
  }

  // From the file, because the target may never have touched it.
  void add_first_page(const Mapping& mapping, RunMap& runs) {
    const std::string& page = files_.first_page(*mapping.file);
    if (page.empty() || !data_.files[*mapping.file].page_set.empty()) return;
    runs.add(Run::stored(Range::of(mapping.range.start, page.size()),
                         data_.make<StringBacking>(page), 0));
  }

  Surveyor& surveyor_;
  const std::vector<AddressSpace>& spaces_;
  SnapshotBuilder data_;
  FileSurvey files_;
};

Surveyor::Surveyor(int pid, const CaptureOptions& options)
    : pid_(pid),
      options_(options),
      namespace_depth_(namespace_depth(pid)),
      catalog_(patience_of(options), options.all) {}

void Surveyor::examine_files_of(int pid) {
  std::vector<int> threads{pid};
  if (has_exited(pid)) threads = list_threads(pid);
  const auto live = std::ranges::find_if_not(threads, has_exited);
  if (live == threads.end()) return;
  const std::vector<Area> areas = read_maps(*live);
  for (const Area& area : areas) {
    if (area.device != 0 && !area.is_private_anonymous()) catalog_.find(*live, area);
    expects_large_objects_ |= area.has(Mapping::kShared) && area.range.size() >= kLargeObjectBytes;
  }
  // Below this, smaps takes less time than loading the iterator.
  constexpr uint64_t kSmallKiB = 128 * kKiB;
  constexpr size_t kFewAreas = 2000;
  is_small_ = is_small_ && areas.size() < kFewAreas &&
              ProcFields(read_proc(*live, "status")).number("VmRSS") < kSmallKiB;
}

void Surveyor::prepare(FileChoice files) {
  files_ = files;
  system_ = describe_system();
  own_vdso();
  catalog_.refresh(FileCatalog::Phase::kBeforeFreeze);
  std::vector<int> pids{pid_};
  for (size_t i = 0; i < pids.size(); ++i) {
    try {
      if (pids[i] == getpid()) continue;
      examine_files_of(pids[i]);
      if (options_.tree) std::ranges::copy(list_children(pids[i]), std::back_inserter(pids));
    } catch (const Error&) {
      // It has gone, or the freeze has a better explanation.
    }
  }
  // Only smaps tells which areas are empty, which a scan without the ioctl needs to know.
  if (has_pagemap_scan() && (options_.live || !is_small_) &&
      !std::exchange(has_tried_iterator_, true))
    area_reader_.use_iterator();
}

std::vector<AddressSpace> Surveyor::look_at(const Freeze& freeze,
                                            const std::shared_ptr<Tracer>& tracer) const {
  std::vector<AddressSpace> spaces;
  for (const FrozenProcess& process : freeze.processes()) {
    AddressSpace& space = spaces.emplace_back(AddressSpace{process, {}, {}});
    if (process.is_zombie()) continue;
    space.areas = area_reader_.read(process.live_tid());
    space.memory = std::make_shared<TargetMemory>(process.pid, process.live_tid(), tracer);
  }
  return spaces;
}

std::string Surveyor::page_set_of(const AddressSpace& space) const {
  return std::to_string(pid_in_namespace(space.process.pid, namespace_depth_));
}

std::vector<Area> Surveyor::anonymous_areas(const AddressSpace& space) const {
  std::vector<Area> areas;
  std::ranges::copy_if(space.areas, std::back_inserter(areas), [&](const Area& area) {
    return area.is_private_anonymous() && !is_left_out(area, options_) && !area.has(Area::kEmpty);
  });
  return areas;
}

SnapshotBuilder Surveyor::survey_files(const std::vector<AddressSpace>& spaces) {
  Survey survey(*this, spaces);
  for (size_t i = 0; i < spaces.size(); ++i) survey.add_mappings(i);
  survey.add_file_contents({});
  for (size_t i = 0; i < spaces.size(); ++i) survey.add_private_file_pages(i);
  return survey.result();
}

SnapshotBuilder Surveyor::survey(const std::vector<AddressSpace>& spaces, const Scans& scans,
                                 const KnownPages& known) {
  Survey survey(*this, spaces);
  for (size_t i = 0; i < spaces.size(); ++i) {
    survey.add_process(i);
    survey.add_mappings(i);
  }
  survey.add_file_contents(known);
  const Scanned nothing;
  for (size_t i = 0; i < spaces.size(); ++i) {
    const auto scan = scans.find(spaces[i].process.pid);
    survey.add_own_pages(i, scan == scans.end() ? nothing : scan->second);
  }

  catalog_.let_files_go();
  return survey.result();
}

}  // namespace memimg
