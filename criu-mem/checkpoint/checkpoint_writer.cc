#include "criu-mem/checkpoint/checkpoint_writer.h"

#include <set>

#include "criu-mem/checkpoint/checkpoint_reader.h"
#include "criu-mem/checkpoint/metadata_layout.h"
#include "criu-mem/checkpoint/passing_on.h"
#include "criu-mem/model/elf_image.h"
#include "criu-mem/model/unstopped.h"
#include "images/runs/backings.h"
#include "images/util/input_limits.h"
#include "images/util/path.h"
#include "images/util/text.h"

namespace memimg {
namespace {

constexpr size_t kIdBytes = 16;

// The same name in every level, so that unchanged contents are stored once for the chain.
std::string page_set_for(std::string_view prefix, const std::string& name) {
  return fmt::format("{}-{:016x}", prefix, checksum(bytes_of(name)).low);
}

std::vector<std::pair<std::string, File>> open_attachments(const std::vector<std::string>& paths) {
  std::vector<std::pair<std::string, File>> files;
  for (const std::string& path : paths) {
    const std::string name = name_of(path);
    if (std::ranges::any_of(files, [&](const auto& file) { return file.first == name; })) {
      fail(ErrorCode::kInvalidArgument, "two attachments are named {}; rename one", name);
    }
    files.emplace_back(name, File::open_regular(path));
  }
  return files;
}

// A file's contents, which read as zeros wherever nothing is stored.
PageSet contents_source(std::string name, const RunMap& runs) {
  RunMap to_store;
  for (Run run : runs) {
    if (run.kind == ExtentKind::kInFile) run.kind = ExtentKind::kStored;
    to_store.add(run);
  }
  return {{std::move(name), RangeSet(Range::everything())}, std::move(to_store)};
}

// A slim selection may hold part of a page of which the rest is a file's.
RunMap in_whole_pages(const ProcessMemory& memory, uint64_t page_size) {
  const RangeSet own = memory.own.ranges();
  const RangeSet rest =
      (own - memory.own.ranges(ExtentKind::kMissing)).rounded_out(page_size) - own;
  return rest.empty() ? memory.own : memory.own.over(memory.composed.only(rest));
}

PageSet process_source(const Process& process, RunMap runs, const RangeSet& always_plain) {
  RangeSet anonymous;
  for (const Mapping& mapping : process.mappings) {
    if (mapping.kind == MappingKind::kAnonymous) anonymous.add(mapping.range);
  }
  return {{page_set_of(process), anonymous - always_plain, always_plain}, std::move(runs)};
}

bool is_elf(const FileContents& contents) {
  return has_elf_magic(reader_of(contents.runs)(0, SELFMAG));
}

}  // namespace

std::shared_ptr<Chain> open_parent(const std::shared_ptr<Store>& store,
                                   const StoreOptions& options) {
  return options.parent.empty() ? nullptr : open_chain(store, options.parent);
}

void refuse_lost_pages(const RunMap& runs) {
  for (const Run& run : runs) {
    if (run.reason == MissingReason::kDeduplicated) {
      fail(ErrorCode::kMissingMemory, "the memory at {} is missing: {}", run.range.start,
           describe(run.reason));
    }
  }
}

CheckpointWriter::CheckpointWriter(Store& store, const std::string& place,
                                   const StoreOptions& options, std::shared_ptr<Chain> parent,
                                   uint64_t page_size)
    : options_(options),
      attached_(open_attachments(options.attach)),
      parent_(std::move(parent)),
      level_writer_(store.begin(place, Store::Mode::kCreate)),
      hasher_(parent_ ? parent_->hasher() : PageHasher::with_new_key(page_size)),
      pages_(level_writer_, hasher_, {options.compression, options.share_pages}, parent_.get()) {
  manifest_.set_id(random_bytes(kIdBytes));
  if (options.with_files || (parent_ && parent_->level(0).manifest().with_files()))
    manifest_.set_with_files(true);
  if (!parent_) return;
  const Level& level = parent_->level(0);
  if (parent_->page_size() != page_size) {
    fail(ErrorCode::kInvalidArgument,
         "{} has pages of {} bytes, not {}, so it cannot be the parent", level.place(),
         parent_->page_size(), page_size);
  }
  if (parent_->depth() >= limits::kChainDepth) {
    fail(ErrorCode::kInvalidArgument, "{} is as deep as a chain can be; prune it first",
         level.place());
  }
  manifest_.set_parent_id(level.id());
  level_writer_.set_parent(*parent_, 0);
}

void CheckpointWriter::copy_memory(const SnapshotData& data, Spools spools) {
  std::vector<PageSet> sets;
  std::set<std::string> taken;
  const auto add = [&](PageSet source) {
    refuse_lost_pages(source.runs);
    if (taken.insert(source.name).second) sets.push_back(std::move(source));
  };
  for (size_t i = 0; i < data.processes.size(); ++i) {
    const Process& process = data.processes[i];
    if (process.state == ProcessState::kZombie) continue;
    PageSet source = process_source(
        process, in_whole_pages(data.memory[i], data.page_size),
        data.chain ? ranges_to_keep_plain(data.chain->level(0), page_set_of(process)) : RangeSet());
    // What a pre-dump's pages hide is not known, so none can be left out.
    if (data.coverage == Coverage::kPagesOnly) source.zero_by_default = {};
    add(std::move(source));
  }
  for (size_t i = 0; i < data.contents.size(); ++i) {
    const FileContents& file = data.contents[i];
    // CRIU's ghost files are passed on with its other images; in new metadata they need a page set.
    const bool is_ghost = file.page_set.empty() && file.whole && !data.chain;
    if (file.page_set.empty() && !is_ghost) continue;
    stored_files_[i] = {is_ghost ? fmt::format("ghost-{}", i) : file.page_set, file.whole};
    add(contents_source(stored_files_[i].page_set, file.runs));
  }
  // CRIU also saves objects that are open but not mapped.
  for (const std::string& name :
       data.chain ? data.chain->level(0).page_sets() : std::vector<std::string>()) {
    if (!taken.contains(name) && !name.starts_with("attachment-"))
      add({{name}, data.chain->resolve(name)});
  }
  pages_.copy(sets, options_.progress, std::move(spools));
}

void CheckpointWriter::copy_files(const SnapshotData& data, std::vector<std::string>& warnings) {
  std::vector<PageSet> sets;
  std::set<std::string> taken;
  for (const auto& [index, stored] : stored_files_) taken.insert(stored.page_set);
  for (size_t i = 0; i < data.files.size(); ++i) {
    const FileContents& file = data.contents[i];
    if (data.files[i].kind != MappingKind::kFile || stored_files_.contains(i)) continue;
    if (!stores_files() && !file.came_with_source) continue;
    if (file.found_at.empty()) {
      warnings.push_back(
          fmt::format("{} is not stored, because it was not found", data.files[i].path));
    } else if (file.came_with_source || is_elf(file)) {
      std::string name = page_set_for("file", data.files[i].path);
      while (!taken.insert(name).second) name = page_set_for("file", name);
      stored_files_[i] = {name, true};
      sets.push_back(contents_source(name, file.runs));
    }
  }
  pages_.copy(sets, options_.progress);
}

void CheckpointWriter::copy_attachments(const SnapshotData& data) {
  SnapshotData owner;
  std::map<std::string, StoredAttachment> attachments;
  for (const StoredAttachment& kept : data.attachments) attachments[kept.description.name] = kept;
  for (auto& [name, file] : attached_) {
    StoredAttachment& attachment = attachments[name] = {{name, file.size()}, {}};
    if (attachment.description.size == 0) {
      // Files in /proc claim to be empty.
      std::string bytes = file.read_to_end();
      attachment.description.size = bytes.size();
      attachment.runs.add(Run::stored(Range::of(Address(0), attachment.description.size),
                                      owner.make<StringBacking>(std::move(bytes)), 0));
    } else {
      attachment.runs.add(Run::stored(Range::of(Address(0), attachment.description.size),
                                      owner.make<FileBacking>(std::move(file)), 0));
    }
  }
  std::vector<PageSet> sets;
  for (const auto& [name, attachment] : attachments) {
    refuse_lost_pages(attachment.runs);
    sets.push_back(contents_source(page_set_for("attachment", name), attachment.runs));
    pb::Attachment& record = *manifest_.add_attachments();
    record.set_name(name);
    record.set_size(attachment.description.size);
    record.set_page_set(sets.back().name);
  }
  pages_.copy(sets, options_.progress);
}

StoreResult CheckpointWriter::finish(const SnapshotData& data,
                                     std::optional<std::chrono::nanoseconds> frozen) {
  StoreResult result;
  const Level* original = data.chain ? &data.chain->level(0) : nullptr;
  copy_files(data, result.warnings);
  copy_attachments(data);
  for (const auto& [index, stored] : stored_files_) {
    const uint32_t id = data.chain ? data.contents[index].image_id : file_id_of(index);
    if (id == 0) continue;  // CRIU's own images say where its SysV and anonymous objects are.
    pb::StoredFile& record = *manifest_.add_stored_files();
    record.set_file_id(id);
    record.set_page_set(stored.page_set);
    record.set_whole(stored.whole);
    if (data.contents[index].unproven) record.set_unproven(true);
  }
  for (const SystemFact& fact : data.system) {
    pb::Fact& record = *manifest_.add_system();
    record.set_name(fact.name);
    record.set_value(fact.value);
  }
  manifest_.set_time_ns(data.time_ns);
  manifest_.set_selected(data.is_selection());
  if (frozen) manifest_.set_frozen_ns(frozen->count());
  if (original != nullptr && original->manifest().has_frozen_ns())
    manifest_.set_frozen_ns(original->manifest().frozen_ns());
  if (original != nullptr && original->manifest().with_files()) manifest_.set_with_files(true);
  pages_.finish(manifest_);

  DirectoryLayout images =
      original != nullptr ? lay_out_images_of(*original) : lay_out_metadata(data);
  fit_inventory(images, manifest_, parent_ ? &parent_->level(0) : nullptr);
  level_writer_.add(images);
  result.bytes_written =
      level_writer_.publish(manifest_, options_.sync ? Durability::kSync : Durability::kNoSync);
  result.partial = is_partial(data);
  result.directory = level_writer_.draft().place();
  result.frozen = frozen.value_or(std::chrono::nanoseconds());
  result.pages_stored = pages_.counts().stored;
  result.pages_in_parent = pages_.counts().in_parent;
  result.pages_zero = pages_.counts().zero;
  result.pages_shared = pages_.counts().shared;
  return result;
}

}  // namespace memimg
