#include <array>

#include "criu-mem/model/file_evidence.h"
#include "criu-mem/model/snapshot_data.h"

namespace memimg {

std::string_view name(SourceKind kind) {
  constexpr std::array kNames{"process", "checkpoint", "criu-dump", "criu-pre-dump", "core"};
  return kNames.at(static_cast<size_t>(kind));
}

std::vector<Extent> Memory::extents(Range range) const { return runs_->extents(range); }

void Memory::read(Address address, std::span<std::byte> out) const {
  const Pulse::Scope at_work(pulse_);
  runs_->read(address, out);
}

std::vector<Range> Memory::fill(Address address, std::span<std::byte> mapping) const {
  if (mapping.size() > Range::everything().end - address) {
    fail(ErrorCode::kInvalidArgument, "{} bytes from {} run past the top of memory", mapping.size(),
         address);
  }
  const Pulse::Scope at_work(pulse_);
  const RangeSet wanted(Range::of(address, mapping.size()));
  const RunMap runs = runs_->only(wanted);
  const RangeSet data = runs.ranges(ExtentKind::kStored) | runs.ranges(ExtentKind::kInFile);
  for_each_batch(data, [&](const Batch& batch) {
    for (const Range& range : batch.ranges)
      runs.read(range.start, mapping.subspan(range.start - address, range.size()));
  });
  const RangeSet missing = wanted - data - runs.ranges(ExtentKind::kZero);
  return {missing.begin(), missing.end()};
}

SourceKind Snapshot::kind() const { return data_->kind; }
uint64_t Snapshot::page_size() const { return data_->page_size; }
const std::vector<Process>& Snapshot::processes() const { return data_->processes; }
const Process& Snapshot::process(int pid) const { return data_->processes[data_->index_of(pid)]; }
const std::vector<MappedFile>& Snapshot::files() const { return data_->files; }
const std::vector<SystemFact>& Snapshot::system() const { return data_->system; }
const std::vector<std::string>& Snapshot::warnings() const { return data_->warnings; }
void Snapshot::resume() const { data_->resume(); }

std::vector<std::string> Snapshot::warnings(int pid, Range range) const {
  const size_t index = data_->index_of(pid);
  std::set<size_t> used;
  for (const Mapping& mapping : overlapping(data_->processes[index].mappings, range)) {
    const RangeSet part(mapping.range.intersect(range));
    const RunMap own = data_->memory[index].own.only(part);
    // What an excerpt holds for itself may have come from the file.
    if (mapping.file && (data_->selected || own.ranges() != part)) used.insert(*mapping.file);
  }
  std::vector<std::string> result = data_->warnings;
  for (size_t file = 0; file < data_->files.size(); ++file) {
    if (!used.contains(file)) std::erase(result, data_->contents[file].warning);
  }
  std::ranges::replace(result, describe_unproven(*data_), describe_unproven(*data_, used));
  std::erase(result, "");
  return result;
}

Memory Snapshot::memory(int pid) const {
  return Memory({data_, &data_->memory[data_->index_of(pid)].composed}, data_->pulse.get());
}

std::vector<Attachment> Snapshot::attachments() const {
  std::vector<Attachment> result;
  result.reserve(data_->attachments.size());
  for (const StoredAttachment& stored : data_->attachments) result.push_back(stored.description);
  return result;
}

Memory Snapshot::attachment(const std::string& name) const {
  for (const StoredAttachment& stored : data_->attachments) {
    if (stored.description.name == name) return Memory({data_, &stored.runs}, nullptr);
  }
  fail(ErrorCode::kNotFound,
       "the source has no attachment named {}; `memimg info` lists those it has", name);
}

}  // namespace memimg
