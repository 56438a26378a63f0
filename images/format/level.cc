#include "images/format/level.h"

#include <mutex>

#include "images/format/parent_finder.h"
#include "images/util/input_limits.h"
#include "images/util/path.h"
#include "images/util/text.h"
#include "proto/pages.pb.h"

namespace memimg {

namespace names {

std::string pagemap(const std::string& page_set) { return "pagemap-" + page_set + ".img"; }
std::string pages(uint32_t pages_id) { return fmt::format("pages-{}.img", pages_id); }
std::string hashes(uint32_t pages_id) { return fmt::format("memimg-hashes-{}.img", pages_id); }

bool is_page_layer(const std::string& name) {
  return between(name, "pagemap-", ".img") || between(name, "pages-", ".img") ||
         between(name, "memimg", ".img");
}

}  // namespace names

namespace {

std::string read_image(const Blob& blob) {
  if (blob.size() > limits::kImageBytes)
    fail_corrupt(blob.name(), "no real image has {} bytes", blob.size());
  return blob.read_string_at(0, blob.size());
}

void check(const std::string& path, const pb::ImageChecksum& expected, uint64_t size, Hash hash) {
  if (size != expected.size()) fail_corrupt(path, "it has {} bytes, not {}", size, expected.size());
  if (hash.to_bytes() != expected.checksum()) fail_corrupt(path, "its checksum is wrong");
}

}  // namespace

Hash pages_identity(const std::string& checkpoint_id, const pb::ImageChecksum& pagemap) {
  return checksum(bytes_of(checkpoint_id + pagemap.name() + pagemap.checksum()));
}

bool Level::looks_like_one(const Store& store, const std::string& place) {
  return store.open(place, names::kInventory, Store::Reach::kAnywhere) ||
         store.open(place, names::kManifest, Store::Reach::kAnywhere);
}

Level::Level(const Store& store, std::string place) : store_(&store), place_(std::move(place)) {
  const std::shared_ptr<const Blob> manifest = find(names::kManifest);
  ours_ = manifest != nullptr;
  if (ours_) load_manifest(*manifest);
  if (!ours_ || manifest_.takes_criu_images()) list_foreign_images();
}

std::shared_ptr<const Blob> Level::find(const std::string& name) const {
  return store_->open(place_, name, Store::Reach::kAnywhere);
}

std::shared_ptr<const Blob> Level::require(const std::string& name) const {
  std::shared_ptr<const Blob> blob = find(name);
  if (!blob) throw system_error(ENOENT, "cannot open " + path(name));
  return blob;
}

std::shared_ptr<const Blob> Level::find_pages(uint32_t pages_id) const {
  // Hashes vouch for ours, so those may be links, as in a farm of them.
  return store_->open(place_, names::pages(pages_id),
                      ours_ ? Store::Reach::kAnywhere : Store::Reach::kInside);
}

std::shared_ptr<const Blob> Level::find_hashes(uint32_t pages_id) const {
  return find(names::hashes(pages_id));
}

void Level::load_manifest(const Blob& blob) {
  const std::string& where = blob.name();
  unseal(where, read_image(blob), manifest_);
  if (manifest_.hash_key().size() != PageHasher::kKeyBytes ||
      !limits::is_page_size(manifest_.page_size())) {
    fail_corrupt(where, "its hash key or page size is not valid");
  }
  for (const pb::ImageChecksum& image : manifest_.images()) {
    if (!is_plain_name(image.name()) ||
        (!image_names_.empty() && image.name() <= image_names_.back())) {
      fail_corrupt(where, "its list of images is not valid");
    }
    image_names_.push_back(image.name());
  }
}

void Level::list_foreign_images() {
  for (std::string& name : store_->list(place_)) {
    if (ours_ && (names::is_page_layer(name) || name.starts_with('.'))) continue;
    if (between(name, "memimg-hashes-", ".img")) {
      fail_corrupt(place_, "{} is gone", names::kManifest);
    }
    if (!between(name, "pages-", ".img") && !name.starts_with(names::kDedupRecord) &&
        !names::is_parent(name) && store_->open(place_, name, Store::Reach::kInside)) {
      image_names_.push_back(std::move(name));
    }
  }
  std::ranges::sort(image_names_);
  if (ours_ && !has(names::kInventory)) {
    fail(ErrorCode::kNotFound,
         "{} has only the pages of a dump; if CRIU finished it, copy CRIU's images there", place_);
  }
  if (!has(names::kInventory)) {
    fail(ErrorCode::kNotFound, "{} is not a checkpoint: it has no {}", place_, names::kInventory);
  }
  const auto inventory = open(names::kInventory, Magic::kInventory).expect<pb::Inventory>();
  if (inventory.version() > kInventoryLz4) {
    fail(ErrorCode::kUnsupported,
         "{} has image version {}, and this memimg reads up to {}; upgrade it",
         path(names::kInventory), inventory.version(), kInventoryLz4);
  }
}

const std::string& Level::id() const {
  if (ours_) return manifest_.id();
  static std::mutex mutex;
  const std::lock_guard guard(mutex);
  if (!foreign_id_.empty()) return foreign_id_;
  std::string sums = checksum(FileLayout::of(open_checked(names::kInventory))).to_bytes();
  for (const std::string& name : image_names_) {
    if (name.starts_with("pagemap-") || name.starts_with("core-")) {
      sums += checksum(FileLayout::of(open_checked(name))).to_bytes();
    }
  }
  return foreign_id_ = checksum(bytes_of(sums)).to_bytes();
}

int64_t Level::time_ns() const {
  if (ours_) return manifest_.time_ns();
  const std::shared_ptr<const Blob> inventory = find(names::kInventory);
  return inventory ? inventory->modified_ns() : 0;
}

void Level::check_still_there(int64_t since_ns) const {
  const auto fail_removed = [](const std::string& what) {
    fail(ErrorCode::kNotFound, "{} was removed while its chain was in use", what);
  };
  try {
    if (is_url(place_) || store_->status(place_).changed_ns < since_ns) return;
  } catch (const Error&) {
    fail_removed(place_);
  }
  std::vector<std::string> needed = image_names_;
  if (ours_) {
    needed.emplace_back(names::kManifest);
    for (uint32_t id = page_sets().size(); id > 0; --id)
      needed.insert(needed.end(), {names::pages(id), names::hashes(id)});
  }
  for (const std::string& name : needed) {
    if (!find(name)) fail_removed(path(name));
  }
  if (manifest_.has_parent_id() &&
      !ParentFinder(*store_).parent(place_).value_or(Store::Parent()).place)
    fail_removed(path(names::kParent));
}

bool Level::is_from_criu() const {
  // memimg's own captures have no namespaces to record.
  return !ours_ || std::ranges::any_of(image_names_, [](const std::string& name) {
    return name.starts_with("ids-");
  });
}

bool Level::has(const std::string& name) const {
  return std::ranges::binary_search(image_names_, name);
}

const pb::ImageChecksum* Level::listed(const std::string& name) const {
  if (!has(name)) fail_corrupt(place_, "it lacks {}", name);
  const auto& images = manifest_.images();
  const auto found = std::partition_point(images.begin(), images.end(),
                                          [&](const auto& image) { return image.name() < name; });
  return found != images.end() && found->name() == name ? &*found : nullptr;
}

std::shared_ptr<const Blob> Level::open_checked(const std::string& name) const {
  const pb::ImageChecksum* expected = listed(name);
  std::shared_ptr<const Blob> blob = require(name);
  if (expected != nullptr)
    check(blob->name(), *expected, blob->size(), checksum(FileLayout::of(blob)));
  return blob;
}

std::string Level::read(const std::string& name) const {
  const pb::ImageChecksum* expected = listed(name);
  std::string bytes = read_image(*require(name));
  if (expected != nullptr) check(path(name), *expected, bytes.size(), checksum(bytes_of(bytes)));
  return bytes;
}

ImageReader Level::open(const std::string& name, Magic magic) const {
  return {path(name), read(name), magic};
}

ImageReader Level::open_list(const std::string& name, Magic magic) const {
  return {path(name), has(name) ? read(name) : ImageBuilder(magic).bytes(), magic};
}

std::vector<std::string> Level::page_sets() const {
  std::vector<std::string> sets;
  for (const std::string& name : image_names_) {
    if (const auto set = between(name, "pagemap-", ".img")) sets.emplace_back(*set);
  }
  return sets;
}

std::map<uint32_t, RangeSet> Level::released() const {
  std::map<uint32_t, RangeSet> result;
  const std::shared_ptr<const Blob> blob = find(names::kDedupRecord);
  if (!blob) return result;
  pb::DedupRecord record;
  unseal(blob->name(), read_image(*blob), record);
  for (const pb::ReleasedPages& file : record.files()) {
    std::vector<Range> ranges;
    for (int i = 0; i + 1 < file.bounds_size(); i += 2) {
      ranges.push_back({Address(file.bounds(i)), Address(file.bounds(i + 1))});
    }
    result[file.pages_id()] = RangeSet(std::move(ranges));
  }
  return result;
}

}  // namespace memimg
