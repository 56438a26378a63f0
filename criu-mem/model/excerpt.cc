#include "criu-mem/model/excerpt.h"

#include <sys/mman.h>

#include "criu-mem/model/elf_image.h"
#include "criu-mem/model/snapshot_builder.h"
#include "images/runs/backings.h"
#include "images/util/path.h"

namespace memimg {
namespace {

File scratch_file(uint64_t bytes, const std::string& directory) {
  constexpr uint64_t kFitsInMemory = 16 * kMiB;
  if (bytes <= kFitsInMemory) {
    if (File file(memfd_create("memimg", MFD_CLOEXEC), "a copy in memory"); file.is_open())
      return file;
  }
  return File::temporary(directory.empty() ? temporary_directory() : directory);
}

// `runs`, with its stored bytes moved to a file of `owner`'s.
RunMap copy_stored(const RunMap& runs, SnapshotBuilder& owner, const std::string& directory) {
  const RangeSet stored = runs.ranges(ExtentKind::kStored);
  File file = scratch_file(stored.bytes(), directory);
  for_each_batch(stored, [&](const Batch& batch) {
    runs.read(batch);
    file.write_at(batch.index * kBatchBytes, batch.buffer);
  });
  const auto& backing = owner.make<MappedBlob>(blob_of(std::move(file)));
  RunMap copied;
  uint64_t offset = 0;
  for (const Range& range : stored)
    copied.add(Run::stored(range, backing, std::exchange(offset, offset + range.size())));
  return copied.over(runs);
}

void cut_down(FileRecord& file, SnapshotBuilder& owner, const std::string& directory) {
  if (file.evidence.unstable && file.on_disk) {
    // It is changing, so only what has just been read of it is exact.
    file.runs = RunMap(Run::missing(Range::everything(), MissingReason::kNotSaved));
    file.on_disk = nullptr;
  } else if (file.part == FileRecord::Part::kResident) {
    // An unwinder needs a program's pages, whatever was asked for.
    const bool is_program = has_elf_magic(reader_of(file.runs)(0, SELFMAG));
    file.runs = is_program ? copy_stored(file.runs, owner, directory)
                           : RunMap::missing(file.runs.ranges(), MissingReason::kLeftOut);
  } else if (file.part != FileRecord::Part::kWhole && file.kind != MappingKind::kDeletedFile &&
             !file.runs.ranges(ExtentKind::kStored).empty()) {
    file.runs = RunMap::missing(file.runs.ranges(), MissingReason::kLeftOut);
  }
}

void cut_down(ProcessRecord& process, const RangeSet& wanted, SnapshotBuilder& owner,
              const std::string& directory) {
  // Bytes of a file that are asked for by address are kept like any others.
  const RunMap kept = copy_stored(process.memory.only(wanted).as_stored(), owner, directory);
  std::vector<Range> dropped;
  for (const Mapping& mapping : process.mappings) {
    if (mapping.kind == MappingKind::kAnonymous || mapping.kind == MappingKind::kVdso ||
        (mapping.file && owner.files[*mapping.file].kind != MappingKind::kFile)) {
      dropped.push_back(mapping.range);
    }
  }
  const RangeSet hidden = RangeSet(std::move(dropped)) | process.own.ranges();
  const RunMap still_missing =
      process.memory.only(hidden & process.memory.ranges(ExtentKind::kMissing));
  process.own = kept.over(still_missing.over(RunMap::missing(hidden, MissingReason::kLeftOut)));
  process.restore = {};
}

}  // namespace

std::shared_ptr<const SnapshotData> excerpt(
    const SnapshotData& source, const std::function<RangeSet(const ProcessRecord&)>& wanted,
    const std::string& scratch_directory) {
  SnapshotBuilder copy(source);
  copy.coverage = Coverage::kSelection;
  copy.hasher.reset();
  copy.originals = nullptr;
  copy.members = nullptr;
  for (ProcessRecord& process : copy.processes)
    cut_down(process, wanted(process), copy, scratch_directory);
  for (FileRecord& file : copy.files) cut_down(file, copy, scratch_directory);
  return std::move(copy).build();
}

}  // namespace memimg
