#include "criu-mem/operations/open_snapshot.h"

#include <array>

#include "criu-mem/checkpoint/chains.h"
#include "criu-mem/operations/packed_source.h"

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

const OpenSnapshot::Descriptions& OpenSnapshot::descriptions() const {
  std::call_once(described_, [&] {
    descriptions_ = {{data_->processes().begin(), data_->processes().end()},
                     {data_->files().begin(), data_->files().end()},
                     data_->warnings()};
  });
  return descriptions_;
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
uint64_t Snapshot::page_size() const { return open_->data().page_size(); }
const std::vector<Process>& Snapshot::processes() const { return open_->descriptions().processes; }
const std::vector<MappedFile>& Snapshot::files() const { return open_->descriptions().files; }
const std::vector<SystemFact>& Snapshot::system() const { return open_->data().system(); }
const std::optional<Container>& Snapshot::container() const { return open_->origin().container; }
const std::vector<std::string>& Snapshot::warnings() const {
  return open_->descriptions().warnings;
}

const Process& Snapshot::process(int pid) const {
  return processes()[&open_->data().process(pid) - open_->data().processes().data()];
}

void Snapshot::resume() const {
  if (open_->origin().hold) open_->origin().hold->release();
}

void Snapshot::detach() const {
  if (open_->origin().chain) open_->origin().chain->detach();
}

std::vector<ChainLevel> Snapshot::chain() const {
  const std::shared_ptr<Chain>& chain = open_->origin().chain;
  if (!chain) return {};
  std::vector<ChainLevel> levels = describe_levels(*chain);
  for (size_t i = 0; i < levels.size(); ++i)
    levels[i].source = as_source_name(chain->level(i).place());
  return levels;
}

std::vector<std::string> Snapshot::warnings(int pid, Range range) const {
  return open_->data().warnings(open_->data().process(pid), range);
}

Memory Snapshot::memory(int pid) const {
  return Memory(
      std::make_shared<Memory::View>(Memory::View{open_, open_->data().process(pid).memory}));
}

std::vector<Attachment> Snapshot::attachments() const {
  return {open_->data().attachments().begin(), open_->data().attachments().end()};
}

Memory Snapshot::attachment(const std::string& name) const {
  for (const AttachmentRecord& attachment : open_->data().attachments()) {
    if (attachment.name == name)
      return Memory(std::make_shared<Memory::View>(Memory::View{open_, attachment.runs}));
  }
  fail(ErrorCode::kNotFound, "the source has no attachment named {}; {}", name,
       describe(Remedy::kListContents));
}

}  // namespace memimg
