#include "criu-mem/model/snapshot_data.h"

#include <sys/mman.h>

#include "criu-mem/model/elf_image.h"
#include "images/runs/backings.h"
#include "images/util/input_limits.h"
#include "images/util/path.h"

namespace memimg {
namespace {

// What shows where a mapping has neither pages of its own nor a file's.
Run background(const Mapping& mapping) {
  if (mapping.kind == MappingKind::kAnonymous) return Run::zero(mapping.range);
  if (mapping.kind == MappingKind::kDevice)
    return Run::missing(mapping.range, MissingReason::kDevice);
  return Run::missing(mapping.range,
                      mapping.file ? MissingReason::kPastEndOfFile : MissingReason::kNotSaved);
}

File scratch_file(uint64_t bytes, const std::string& directory) {
  constexpr uint64_t kFitsInMemory = 16 * kMiB;
  if (bytes <= kFitsInMemory) {
    if (File file(memfd_create("memimg", MFD_CLOEXEC), "a copy in memory"); file.is_open())
      return file;
  }
  return File::temporary(directory.empty() ? temporary_directory() : directory);
}

// `runs`, with its stored bytes moved to a file of `owner`'s.
RunMap copy_stored(const RunMap& runs, SnapshotData& owner, const std::string& directory) {
  const RangeSet stored = runs.ranges(ExtentKind::kStored);
  File file = scratch_file(stored.bytes(), directory);
  for_each_batch(stored, [&](const Batch& batch) {
    runs.read(batch);
    file.write_at(batch.index * kBatchBytes, batch.buffer);
  });
  const auto& backing = owner.make<FileBacking>(std::move(file));
  RunMap copied;
  uint64_t offset = 0;
  for (const Range& range : stored)
    copied.add(Run::stored(range, backing, std::exchange(offset, offset + range.size())));
  return copied.over(runs);
}

}  // namespace

size_t SnapshotData::add_file(MappedFile file, FileContents file_contents) {
  files.push_back(std::move(file));
  contents.push_back(std::move(file_contents));
  return files.size() - 1;
}

size_t SnapshotData::index_of(int pid) const {
  if (pid == 0) return 0;
  for (const auto id : {&Process::pid, &Process::host_pid}) {
    const auto found = std::ranges::find(processes, pid, id);
    if (found != processes.end()) return found - processes.begin();
  }
  fail(ErrorCode::kNotFound, "the source has no process {}; `memimg info` lists those it has", pid);
}

void SnapshotData::compose() {
  for (size_t i = 0; i < processes.size(); ++i) {
    RunMap from_files;
    RunMap below;
    for (const Mapping& mapping : processes[i].mappings) {
      below.add(background(mapping));
      if (mapping.file)
        from_files.add_from(contents[*mapping.file].runs, file_range(mapping), mapping.range.start);
    }
    const RunMap& own = memory[i].own;
    const RangeSet mapped = below.ranges();
    below = from_files.over(below);
    memory[i].composed =
        (own.ranges() - mapped).empty() ? own.over(below) : own.only(mapped).over(below);
  }
}

uint64_t stored_bytes(const SnapshotData& data) {
  uint64_t bytes = 0;
  for (const ProcessMemory& memory : data.memory)
    bytes += memory.own.ranges(ExtentKind::kStored).bytes();
  for (const FileContents& file : data.contents)
    bytes += file.runs.ranges(ExtentKind::kStored).bytes();
  return bytes;
}

std::string join_arguments(std::string arguments) {
  std::ranges::replace(arguments, '\0', ' ');
  arguments.resize(arguments.find_last_not_of(' ') + 1);
  return arguments;
}

void check_mappings(const Process& process, const std::string& source) {
  if (process.mappings.size() > limits::kMappings)
    fail_corrupt(source, "it has over {} mappings", limits::kMappings);
  Address previous_end;
  for (const Mapping& mapping : process.mappings) {
    if (mapping.range.empty() || mapping.range.start < previous_end ||
        mapping.range.end > Range::everything().end - limits::kMaxPageSize ||
        (mapping.file && mapping.offset > UINT64_MAX - mapping.range.size())) {
      fail_corrupt(source, "the mapping at {} is empty, out of order or out of bounds",
                   mapping.range.start);
    }
    previous_end = mapping.range.end;
  }
}

std::shared_ptr<SnapshotData> excerpt(const std::shared_ptr<const SnapshotData>& source,
                                      const std::vector<RangeSet>& wanted,
                                      const std::string& scratch_directory) {
  auto result = std::make_shared<SnapshotData>();
  std::vector<RunMap> kept;
  for (size_t i = 0; i < source->processes.size(); ++i) {
    const RunMap& runs = source->memory[i].composed;
    // Bytes of a file that are asked for by address are kept like any others.
    RunMap chosen;
    for (Run run : runs.only(wanted[i])) {
      if (run.kind == ExtentKind::kInFile) run.kind = ExtentKind::kStored;
      chosen.add(run);
    }
    kept.push_back(copy_stored(chosen, *result, scratch_directory));
  }

  const auto copies = std::move(result->owners);
  *result = *source;
  result->owners = copies;
  result->owners.push_back(source);
  result->chain = nullptr;
  result->coverage = Coverage::kSelection;
  for (size_t i = 0; i < result->files.size(); ++i) {
    FileContents& file = result->contents[i];
    if (file.evidence.unstable && !file.found_at.empty()) {
      // It is changing, so only what was just read of it is exact.
      file.runs = RunMap(Run::missing(Range::everything(), MissingReason::kNotSaved));
      file.found_at.clear();
    }
    if (std::exchange(file.is_read_from_target, false)) {
      // An unwinder needs a program's pages, whatever was asked for.
      const bool is_program = has_elf_magic(reader_of(file.runs)(0, SELFMAG));
      file.runs = is_program ? copy_stored(file.runs, *result, scratch_directory)
                             : RunMap::missing(file.runs.ranges(), MissingReason::kLeftOut);
      continue;
    }
    if (file.whole || result->files[i].kind == MappingKind::kDeletedFile ||
        file.runs.ranges(ExtentKind::kStored).empty())
      continue;
    file.runs = RunMap::missing(file.runs.ranges(), MissingReason::kLeftOut);
  }
  for (size_t i = 0; i < result->processes.size(); ++i) {
    const ProcessMemory& before = source->memory[i];
    std::vector<Range> dropped;
    for (const Mapping& mapping : result->processes[i].mappings) {
      if (mapping.kind == MappingKind::kAnonymous || mapping.kind == MappingKind::kVdso ||
          (mapping.file && result->files[*mapping.file].kind != MappingKind::kFile)) {
        dropped.push_back(mapping.range);
      }
    }
    const RangeSet hidden = RangeSet(std::move(dropped)) | before.own.ranges();
    const RunMap still_missing =
        before.composed.only(hidden & before.composed.ranges(ExtentKind::kMissing));
    result->memory[i].own =
        kept[i].over(still_missing.over(RunMap::missing(hidden, MissingReason::kLeftOut)));
  }
  result->compose();
  return result;
}

}  // namespace memimg
