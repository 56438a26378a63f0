#include "criu-mem/checkpoint/checkpoint_writer.h"

#include "criu-mem/checkpoint/chains.h"
#include "criu-mem/checkpoint/members.h"
#include "criu-mem/checkpoint/passing_on.h"
#include "images/util/input_limits.h"
#include "images/util/path.h"

namespace memimg {
namespace {

constexpr size_t kIdBytes = 16;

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

FileLayout lay_out_attached(File file) {
  // Files in /proc claim to be empty.
  return file.size() == 0 ? FileLayout::of(file.read_to_end())
                          : FileLayout::of(blob_of(std::move(file)));
}

}  // namespace

std::shared_ptr<Chain> open_parent(const std::shared_ptr<Store>& store,
                                   const StoreOptions& options) {
  if (options.parent.empty()) return nullptr;
  std::shared_ptr<Chain> chain = open_chain(store, options.parent);
  // No freeze may wait for a network.
  if (chain->local_depth() < chain->depth()) chain->preload_hashes();
  return chain;
}

CheckpointWriter::CheckpointWriter(Store& store, const std::string& place,
                                   const StoreOptions& options, std::shared_ptr<Chain> parent,
                                   uint64_t page_size, Store::Mode mode)
    : options_(options),
      attached_(open_attachments(options.attach)),
      parent_(std::move(parent)),
      level_writer_(store.begin(place, mode)),
      pages_(level_writer_, parent_ ? parent_->hasher() : PageHasher::with_new_key(page_size),
             {options.compression, options.share_pages}, parent_.get()) {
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

void CheckpointWriter::copy_memory(std::shared_ptr<const SnapshotData> data, Spools spools) {
  data_ = std::move(data);
  plan_ = std::make_unique<CheckpointPlan>(*data_);
  pages_.copy(plan_->memory(), options_.progress, std::move(spools));
}

void CheckpointWriter::describe_fed_memory(std::shared_ptr<const SnapshotData> data) {
  data_ = std::move(data);
  plan_ = std::make_unique<CheckpointPlan>(*data_);
  // Pages that CRIU reads only when they are plain were known as such only if the parent had them.
  for (const ProcessRecord& process : data_->processes()) {
    const RangeSet kept_plain =
        parent_ ? restore_rules_of(parent_->level(0), page_set_of(process)).always_plain
                : RangeSet();
    if ((parent_ || options_.compression != Compression::kNone) &&
        !(process.restore.always_plain - kept_plain).empty())
      manifest_.set_least_inventory_version(kInventoryPrivate);
  }
}

void CheckpointWriter::copy_attachments() {
  std::map<std::string, AttachmentRecord> attachments;
  if (data_) {
    for (const AttachmentRecord& kept : data_->attachments()) attachments[kept.name] = kept;
  }
  std::vector<FileLayout> files;
  for (auto& [name, file] : attached_) {
    const FileLayout& layout = files.emplace_back(lay_out_attached(std::move(file)));
    attachments[name] = {{name, layout.size()}, layout.runs};
  }
  std::vector<PageSet> sets;
  for (const auto& [name, attachment] : attachments) {
    pb::Attachment& record = *manifest_.add_attachments();
    record.set_name(name);
    record.set_size(attachment.size);
    record.set_page_set(sets.emplace_back(page_set_for(attachment)).name);
  }
  pages_.copy(sets, options_.progress);
}

StoreResult CheckpointWriter::finish(std::optional<std::chrono::nanoseconds> frozen) {
  StoreResult result;
  pages_.copy(plan_->add_files(stores_files(), result.warnings), options_.progress);
  copy_attachments();
  if (data_->members()) {
    const std::vector<FolderEntry> members = data_->members()();
    pages_.copy({lay_out_members(members, manifest_)}, options_.progress);
  }
  if (frozen) manifest_.set_frozen_ns(frozen->count());
  plan_->describe(manifest_);
  pages_.finish(manifest_);

  DirectoryLayout images = plan_->images();
  fit_inventory(images, manifest_, parent_level());
  level_writer_.add(images);
  result.partial = data_->is_partial();
  result.frozen = frozen.value_or(std::chrono::nanoseconds());
  return publish(std::move(result));
}

StoreResult CheckpointWriter::finish_without_images(bool is_pre_dump) {
  copy_attachments();
  manifest_.set_time_ns(now_ns());
  manifest_.set_takes_criu_images(true);
  manifest_.set_compression(static_cast<uint32_t>(options_.compression));
  manifest_.set_shares_pages(options_.share_pages);
  manifest_.set_least_inventory_version(least_inventory_version(manifest_, parent_level()));
  pages_.finish(manifest_);
  if (is_pre_dump) {
    // As CRIU's, which takes its place if CRIU writes to the same directory.
    pb::Inventory inventory;
    inventory.set_version(0);
    level_writer_.draft()
        .create(names::kInventory)
        ->write(0, bytes_of(ImageBuilder(Magic::kInventory).add(inventory).bytes()));
  }
  return publish({});
}

StoreResult CheckpointWriter::publish(StoreResult result) {
  result.bytes_written =
      level_writer_.publish(manifest_, options_.sync ? Durability::kSync : Durability::kNoSync);
  result.directory = level_writer_.draft().place();
  result.pages_stored = pages_.counts().stored;
  result.pages_in_parent = pages_.counts().in_parent;
  result.pages_zero = pages_.counts().zero;
  result.pages_shared = pages_.counts().shared;
  return result;
}

}  // namespace memimg
