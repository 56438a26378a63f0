#include "criu-mem/model/snapshot_builder.h"

#include "criu-mem/model/file_evidence.h"
#include "criu-mem/model/machine.h"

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

RunMap memory_of(const ProcessRecord& process, const std::vector<FileRecord>& files) {
  RunMap from_files;
  RunMap below;
  for (const Mapping& mapping : process.mappings) {
    below.add(background(mapping));
    if (mapping.file)
      from_files.add_from(files[*mapping.file].runs, file_range(mapping), mapping.range.start);
  }
  const RunMap& own = process.own;
  const RangeSet mapped = below.ranges();
  below = from_files.over(below);
  return (own.ranges() - mapped).empty() ? own.over(below) : own.only(mapped).over(below);
}

RunMap in_file(const Backing& file, uint64_t size, uint64_t page_size) {
  return RunMap(
      {mappable_range(size, page_size), ExtentKind::kInFile, MissingReason::kNone, &file});
}

}  // namespace

size_t SnapshotBuilder::add_file(FileRecord file) {
  files.push_back(std::move(file));
  return files.size() - 1;
}

void SnapshotBuilder::use_file(FileRecord& file, std::shared_ptr<const FileOnDisk> on_disk) const {
  file.runs = in_file(*on_disk, on_disk->status().st_size, page_size);
  file.on_disk = std::move(on_disk);
}

void SnapshotBuilder::use_file(FileRecord& file, std::shared_ptr<const Blob> supplied) {
  file.runs = in_file(make<MappedBlob>(supplied), supplied->size(), page_size);
  file.supplied = std::move(supplied);
}

void SnapshotBuilder::do_without_unstable_file(FileRecord& file) {
  file.evidence = {{}, {}, /*unstable=*/true};
  file.runs = RunMap(Run::missing(Range::everything(), MissingReason::kNotSaved));
  file.warning = fmt::format(
      "the pages of {} are missing: it is large, and was open to "
      "changes that leave no trace; {}",
      file.path, describe(Remedy::kCaptureAll));
}

std::shared_ptr<const SnapshotData> SnapshotBuilder::build() && {
  for (ProcessRecord& process : processes) {
    process.memory = memory_of(process, files);
    if (process.architecture.name.empty())
      process.architecture = Abi::of(process.machine).architecture();
  }
  return std::shared_ptr<const SnapshotData>(new SnapshotData(std::move(*this)));
}

}  // namespace memimg
