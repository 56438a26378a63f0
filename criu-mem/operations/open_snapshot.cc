#include "criu-mem/operations/open_snapshot.h"

#include <array>

#include "criu-mem/checkpoint/checkpoint_reader.h"

namespace memimg {

void TargetHold::release() {
  const std::lock_guard lock(mutex_);
  if (!freeze_) return;
  Freeze freeze = std::move(*freeze_);
  freeze_.reset();
  length_ = std::move(freeze).release();
}

bool TargetHold::is_frozen() const {
  const std::lock_guard lock(mutex_);
  return freeze_.has_value();
}

std::chrono::nanoseconds TargetHold::length() const {
  const std::lock_guard lock(mutex_);
  return length_;
}

Snapshot OpenSnapshot::wrap(std::shared_ptr<const SnapshotData> data, Origin origin) {
  return Snapshot(std::make_shared<OpenSnapshot>(std::move(data), std::move(origin)));
}

struct Memory::View {
  std::shared_ptr<const OpenSnapshot> snapshot;
  const RunMap& runs;
};

std::string_view name(SourceKind kind) {
  constexpr std::array kNames{"process", "checkpoint", "criu-dump", "criu-pre-dump", "core"};
  return kNames.at(static_cast<size_t>(kind));
}

std::vector<Extent> Memory::extents(Range range) const { return view_->runs.extents(range); }

void Memory::read(Address address, std::span<std::byte> out) const {
  const Pulse::Scope at_work(view_->snapshot->pulse());
  view_->runs.read(address, out);
}

std::vector<Range> Memory::fill(Address address, std::span<std::byte> mapping) const {
  if (mapping.size() > Range::everything().end - address) {
    fail(ErrorCode::kInvalidArgument, "{} bytes from {} run past the top of memory", mapping.size(),
         address);
  }
  const Pulse::Scope at_work(view_->snapshot->pulse());
  const RangeSet wanted(Range::of(address, mapping.size()));
  const RunMap runs = view_->runs.only(wanted);
  const RangeSet data = runs.ranges(ExtentKind::kStored) | runs.ranges(ExtentKind::kInFile);
  for_each_batch(data, [&](const Batch& batch) {
    for (const Range& range : batch.ranges)
      runs.read(range.start, mapping.subspan(range.start - address, range.size()));
  });
  const RangeSet missing = wanted - data - runs.ranges(ExtentKind::kZero);
  return {missing.begin(), missing.end()};
}

SourceKind Snapshot::kind() const { return open_->origin().kind; }
uint64_t Snapshot::page_size() const { return open_->data().page_size; }
const std::vector<Process>& Snapshot::processes() const { return open_->data().processes; }
const Process& Snapshot::process(int pid) const {
  return open_->data().processes[open_->data().index_of(pid)];
}
const std::vector<MappedFile>& Snapshot::files() const { return open_->data().files; }
const std::vector<SystemFact>& Snapshot::system() const { return open_->data().system; }
const std::vector<std::string>& Snapshot::warnings() const { return open_->data().warnings; }

void Snapshot::resume() const {
  if (open_->origin().hold) open_->origin().hold->release();
}

std::vector<ChainLevel> Snapshot::chain() const {
  return open_->origin().chain ? describe_levels(*open_->origin().chain)
                               : std::vector<ChainLevel>();
}

std::vector<std::string> Snapshot::warnings(int pid, Range range) const {
  const size_t index = open_->data().index_of(pid);
  std::set<size_t> used;
  for (const Mapping& mapping : overlapping(open_->data().processes[index].mappings, range)) {
    const RangeSet part(mapping.range.intersect(range));
    const RunMap own = open_->data().memory[index].own.only(part);
    // What an excerpt holds for itself may have come from the file.
    if (mapping.file && (open_->data().is_selection() || own.ranges() != part))
      used.insert(*mapping.file);
  }
  std::vector<std::string> result = open_->data().warnings;
  for (size_t file = 0; file < open_->data().files.size(); ++file) {
    if (!used.contains(file)) std::erase(result, open_->data().contents[file].warning);
  }
  std::ranges::replace(result, describe_unproven(open_->data()),
                       describe_unproven(open_->data(), used));
  std::erase(result, "");
  return result;
}

Memory Snapshot::memory(int pid) const {
  return Memory(std::make_shared<Memory::View>(
      Memory::View{open_, open_->data().memory[open_->data().index_of(pid)].composed}));
}

std::vector<Attachment> Snapshot::attachments() const {
  std::vector<Attachment> result;
  result.reserve(open_->data().attachments.size());
  for (const StoredAttachment& stored : open_->data().attachments)
    result.push_back(stored.description);
  return result;
}

Memory Snapshot::attachment(const std::string& name) const {
  for (const StoredAttachment& stored : open_->data().attachments) {
    if (stored.description.name == name)
      return Memory(std::make_shared<Memory::View>(Memory::View{open_, stored.runs}));
  }
  fail(ErrorCode::kNotFound,
       "the source has no attachment named {}; `memimg info` lists those it has", name);
}

}  // namespace memimg
