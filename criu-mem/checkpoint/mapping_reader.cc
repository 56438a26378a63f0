#include "criu-mem/checkpoint/mapping_reader.h"

#include "criu-mem/checkpoint/criu_constants.h"

namespace memimg {
namespace {

Mapping read_our_mapping(const Level& level, const pb::Area& area, FileTable& files) {
  if (area.kind() > static_cast<uint32_t>(MappingKind::kDevice))
    fail_corrupt(level.place(), "a mapping has an unknown kind");
  Mapping mapping{
      {}, static_cast<MappingKind>(area.kind()), area.flags(), area.offset(), area.label(), {}};
  if (!area.has_label())
    mapping.file = files.file(area.has_file_id() ? area.file_id() : area.object_id());
  return mapping;
}

Mapping read_criu_mapping(const pb::Area& area, FileTable& files) {
  Mapping mapping;
  mapping.flags = area.protection() & criu::kProtectionMask;
  if (area.mmap_flags() & criu::kMapShared)
    mapping.flags |= Mapping::kShared | Mapping::kWritesThrough;
  if (area.mmap_flags() & criu::kMapGrowsDown) mapping.flags |= Mapping::kGrowsDown;
  if (area.mmap_flags() & criu::kMapHugetlb) mapping.flags |= Mapping::kHugetlb;
  if (area.advice() & criu::kAdviceDontDump) mapping.flags |= Mapping::kDontDump;
  const uint32_t status = area.status();
  if (status & (criu::kVvar | criu::kVsyscall | criu::kSocket | criu::kDevicePlugin)) {
    mapping.kind = MappingKind::kDevice;
    mapping.name = (status & criu::kVvar)       ? "[vvar]"
                   : (status & criu::kVsyscall) ? "[vsyscall]"
                                                : "";
  } else if (status & criu::kVdso) {
    mapping.kind = MappingKind::kVdso;
    mapping.name = "[vdso]";
  } else if (status & criu::kAioRing) {
    mapping.name = "[aio]";
  } else if (status & criu::kSysV) {
    mapping.file = files.sysv_segment(area.object_id());
  } else if ((status & criu::kFilePrivate) && files.is_dev_zero(area.object_id())) {
    mapping.name = "/dev/zero";
  } else if (status & (criu::kFilePrivate | criu::kFileShared)) {
    mapping.file = files.file(area.object_id());
  } else if (status & criu::kAnonymousShared) {
    mapping.file = files.anonymous_object(area.object_id());
  } else if (status & criu::kHeap) {
    mapping.name = "[heap]";
  }
  if (mapping.file) {
    mapping.kind = files.at(*mapping.file).kind;
    mapping.offset = area.offset();
  }
  return mapping;
}

}  // namespace

std::string address_space_image(int pid) { return fmt::format("mm-{}.img", pid); }

pb::AddressSpace read_address_space(const Level& level, int pid) {
  auto space =
      level.open(address_space_image(pid), Magic::kAddressSpace).expect<pb::AddressSpace>();
  ImageReader separate_areas = level.open_list(fmt::format("vmas-{}.img", pid), Magic::kAreas);
  for (pb::Area area; separate_areas.next(area);) *space.add_areas() = area;
  return space;
}

void read_mappings(const Level& level, const pb::AddressSpace& space, FileTable& files,
                   ProcessRecord& process) {
  const auto range = [](uint64_t start, uint64_t end) {
    return Range{Address(start), Address(end)};
  };
  process.landmarks = {range(space.code_start(), space.code_end()),
                       range(space.data_start(), space.data_end()),
                       range(space.heap_start(), space.heap_end()),
                       range(space.arguments_start(), space.arguments_end()),
                       range(space.environment_start(), space.environment_end()),
                       Address(space.stack_start())};

  std::vector<Range> guards;
  std::vector<Range> unsaved;
  for (const pb::Area& area : space.areas()) {
    const Range where = range(area.start(), area.end());
    if (area.status() & criu::kGuard) {
      guards.push_back(where);
      continue;
    }
    Mapping mapping =
        area.has_kind() ? read_our_mapping(level, area, files) : read_criu_mapping(area, files);
    mapping.range = where;
    if (mapping.file) mapping.name = files.at(*mapping.file).path;
    if (!area.has_kind()) {
      if (mapping.file && !process.own.in(where).empty()) mapping.flags |= Mapping::kModified;
      if (mapping.name.empty() && where.contains(process.landmarks.stack)) mapping.name = "[stack]";
      if (area.mmap_flags() & criu::kMapDroppable) unsaved.push_back(where);
    }
    process.mappings.push_back(std::move(mapping));
  }
  check_mappings(process, level.path(address_space_image(process.pid)));
  if (files.has_file(space.program_id())) process.program = files.file(space.program_id());
  if (!guards.empty())
    process.own = RunMap::missing(RangeSet(guards), MissingReason::kGuard).over(process.own);
  if (!unsaved.empty())
    process.own = process.own.over(RunMap::missing(RangeSet(unsaved), MissingReason::kNotSaved));
}

}  // namespace memimg
