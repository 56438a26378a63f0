#include "images/format/level_writer.h"

namespace memimg {

const pb::ImageChecksum& LevelWriter::add(const std::string& name, const FileLayout& image) {
  pb::ImageChecksum& entry = images_[name];
  entry.set_name(name);
  entry.set_size(image.size());
  const std::optional<Hash> shared = share_with_parent(name, image);
  entry.set_checksum((shared ? *shared : checksum(image, draft_->create(name).get())).to_bytes());
  return entry;
}

// Deleted files and the contents of a tmpfs are images, and can be large. CRIU numbers them anew
// in each dump.
std::optional<Hash> LevelWriter::share_with_parent(const std::string& name,
                                                   const FileLayout& image) {
  constexpr uint64_t kWorthSharing = 64 * kKiB;
  if (parent_chain_ == nullptr || image.size() < kWorthSharing || names::is_page_layer(name))
    return std::nullopt;
  const Level& parent = parent_chain_->level(parent_level_);
  for (const pb::ImageChecksum& theirs : parent.manifest().images()) {
    if (theirs.size() != image.size()) continue;
    const auto blob = parent.store().open(parent.place(), theirs.name(), Store::Reach::kInside);
    if (blob && !blob->is_far() && have_same_bytes(image, FileLayout::of(blob)) &&
        draft_->share(name, parent.place(), theirs.name()))
      return checksum(image);
  }
  return std::nullopt;
}

void LevelWriter::add(const DirectoryLayout& images) {
  for (const auto& [name, image] : images) add(name, image);
}

void LevelWriter::set_parent(const Chain& chain, size_t level) {
  draft_->set_parent(chain.level(level).place());
  parent_chain_ = &chain;
  parent_level_ = level;
}

bool LevelWriter::embed_parent(const Level& level) {
  std::vector<std::string> blobs = level.store().list(level.place());
  std::erase_if(blobs, [&](const std::string& name) {
    return !level.has(name) && !names::is_page_layer(name);
  });
  return draft_->embed_parent(level.place(), blobs);
}

uint64_t LevelWriter::publish(pb::Manifest manifest, Durability durability) {
  manifest.clear_synced_as();
  if (durability == Durability::kSync) {
    if (parent_chain_ != nullptr) parent_chain_->sync(parent_level_);
    manifest.set_synced_as(draft_->instance());
  }
  manifest.clear_images();
  for (const auto& [name, image] : images_) *manifest.add_images() = image;
  const uint32_t format_version = manifest.takes_criu_images() ? 2 : 1;
  draft_->create(names::kManifest)->write(0, bytes_of(seal(manifest, format_version)));
  const uint64_t bytes = draft_->size();
  if (durability == Durability::kSync) draft_->sync();
  if (parent_chain_ != nullptr) parent_chain_->check_still_there();
  draft_->publish(durability);
  return bytes;
}

}  // namespace memimg
