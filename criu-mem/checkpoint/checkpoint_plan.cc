#include "criu-mem/checkpoint/checkpoint_plan.h"

#include "criu-mem/checkpoint/members.h"
#include "criu-mem/checkpoint/metadata_layout.h"
#include "criu-mem/model/elf_image.h"

namespace memimg {
namespace {

// The same name in every level, so that unchanged contents are stored once for the chain.
std::string page_set_name(std::string_view prefix, const std::string& name) {
  return fmt::format("{}-{:016x}", prefix, checksum(bytes_of(name)).low);
}

void refuse_lost_pages(const RunMap& runs) {
  for (const Run& run : runs) {
    if (run.reason == MissingReason::kDeduplicated) {
      fail(ErrorCode::kMissingMemory, "the memory at {} is missing: {}", run.range.start,
           describe(run.reason));
    }
  }
}

// A file's contents, which read as zeros wherever nothing is stored.
PageSet contents_set(std::string name, const RunMap& runs) {
  return {{std::move(name), RangeSet(Range::everything())}, runs.as_stored()};
}

// A slim selection may hold part of a page of which the rest is a file's.
RunMap in_whole_pages(const ProcessRecord& process, uint64_t page_size) {
  const RangeSet own = process.own.ranges();
  const RangeSet rest =
      (own - process.own.ranges(ExtentKind::kMissing)).rounded_out(page_size) - own;
  return rest.empty() ? process.own : process.own.over(process.memory.only(rest));
}

PageSet process_set(const SnapshotData& data, const ProcessRecord& process) {
  RangeSet anonymous;
  for (const Mapping& mapping : process.mappings) {
    if (mapping.kind == MappingKind::kAnonymous && data.coverage() != Coverage::kPagesOnly)
      anonymous.add(mapping.range);
  }
  const RestoreRules& rules = process.restore;
  return {{page_set_of(process), anonymous - rules.always_plain, rules.always_plain, rules.lazy},
          in_whole_pages(process, data.page_size())};
}

}  // namespace

CheckpointPlan::CheckpointPlan(const SnapshotData& data) : data_(data) {
  const OriginalImages* originals = data.originals();
  for (const ProcessRecord& process : data.processes()) {
    if (process.state != ProcessState::kZombie) add_memory(process_set(data, process));
  }
  for (size_t i = 0; i < data.files().size(); ++i) {
    const FileRecord& file = data.files()[i];
    const bool whole = file.part == FileRecord::Part::kWhole;
    // CRIU's ghost files are passed on with its other images; in new metadata they need a page set.
    const bool is_ghost = file.page_set.empty() && whole && originals == nullptr;
    if (file.page_set.empty() && !is_ghost) continue;
    stored_files_[i] = {is_ghost ? fmt::format("ghost-{}", i) : file.page_set, whole};
    add_memory(contents_set(stored_files_[i].page_set, file.runs));
  }
  if (originals == nullptr) return;
  // CRIU also saves objects that are open but not mapped.
  for (const std::string& name : originals->page_sets()) {
    if (!names_.contains(name) && !name.starts_with("attachment-") && name != kMembersSet)
      add_memory({{name}, originals->pages_of(name)});
  }
}

void CheckpointPlan::add_memory(PageSet set) {
  refuse_lost_pages(set.runs);
  if (names_.insert(set.name).second) memory_.push_back(std::move(set));
}

std::vector<PageSet> CheckpointPlan::add_files(bool programs, std::vector<std::string>& warnings) {
  std::vector<PageSet> sets;
  for (size_t i = 0; i < data_.files().size(); ++i) {
    const FileRecord& file = data_.files()[i];
    if (file.kind != MappingKind::kFile || stored_files_.contains(i) ||
        (!programs && !file.supplied))
      continue;
    if (!file.is_found()) {
      warnings.push_back(fmt::format("{} is not stored, because it was not found", file.path));
    } else if (file.supplied || has_elf_magic(reader_of(file.runs)(0, SELFMAG))) {
      std::string name = page_set_name("file", file.path);
      while (!names_.insert(name).second) name = page_set_name("file", name);
      stored_files_[i] = {name, true};
      sets.push_back(contents_set(name, file.runs));
    }
  }
  return sets;
}

DirectoryLayout CheckpointPlan::images() const {
  return data_.originals() != nullptr ? data_.originals()->lay_out() : lay_out_metadata(data_);
}

void CheckpointPlan::describe(pb::Manifest& manifest) const {
  const OriginalImages* originals = data_.originals();
  for (const auto& [index, stored] : stored_files_) {
    const FileRecord& file = data_.files()[index];
    const uint32_t id = originals != nullptr ? file.original_id : file_id_of(index);
    if (id == 0) continue;  // CRIU's own images say where its SysV and anonymous objects are.
    pb::StoredFile& record = *manifest.add_stored_files();
    record.set_file_id(id);
    record.set_page_set(stored.page_set);
    record.set_whole(stored.whole);
    if (file.unproven) record.set_unproven(true);
  }
  for (const SystemFact& fact : data_.system()) {
    pb::Fact& record = *manifest.add_system();
    record.set_name(fact.name);
    record.set_value(fact.value);
  }
  manifest.set_time_ns(data_.time_ns());
  manifest.set_selected(data_.is_selection());
  if (originals == nullptr) return;
  if (const auto frozen = originals->frozen()) manifest.set_frozen_ns(frozen->count());
  if (originals->has_files()) manifest.set_with_files(true);
}

PageSet page_set_for(const AttachmentRecord& attachment) {
  refuse_lost_pages(attachment.runs);
  return contents_set(page_set_name("attachment", attachment.name), attachment.runs);
}

}  // namespace memimg
