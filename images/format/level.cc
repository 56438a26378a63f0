#include "images/format/level.h"

#include <mutex>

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

std::string read_image(const std::string& path) {
  const File file = File::open_regular(path);
  const uint64_t size = file.size();
  if (size > limits::kImageBytes) fail_corrupt(path, "no real image has {} bytes", size);
  return file.read_string_at(0, size);
}

void check(const std::string& path, const pb::ImageChecksum& expected, uint64_t size, Hash hash) {
  if (size != expected.size()) fail_corrupt(path, "it has {} bytes, not {}", size, expected.size());
  if (hash.to_bytes() != expected.checksum()) fail_corrupt(path, "its checksum is wrong");
}

bool is_plain_name(const std::string& name) {
  return !name.empty() && name != "." && name != ".." &&
         name.find_first_of(std::string_view("/\0", 2)) == std::string::npos;
}

}  // namespace

Hash pages_identity(const std::string& checkpoint_id, const pb::ImageChecksum& pagemap) {
  return checksum(bytes_of(checkpoint_id + pagemap.name() + pagemap.checksum()));
}

bool Level::looks_like_one(const std::string& directory) {
  return status_of(directory + "/" + names::kInventory) ||
         status_of(directory + "/" + names::kManifest);
}

Level::Level(std::string directory) : directory_(std::move(directory)) {
  ours_ = status_of(path(names::kManifest)).has_value();
  ours_ ? load_manifest() : list_foreign_images();
}

void Level::load_manifest() {
  const std::string where = path(names::kManifest);
  unseal(where, read_image(where), manifest_);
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
  for (std::string& name : list_directory(directory_)) {
    if (between(name, "memimg-hashes-", ".img")) {
      fail_corrupt(directory_, "{} is gone", names::kManifest);
    }
    // Links are not followed: they could lead out of an untrusted directory.
    struct stat status {};
    if (lstat(path(name).c_str(), &status) == 0 && S_ISREG(status.st_mode) &&
        !between(name, "pages-", ".img") && !name.starts_with(names::kDedupRecord)) {
      image_names_.push_back(std::move(name));
    }
  }
  if (!has(names::kInventory)) {
    fail(ErrorCode::kNotFound, "{} is not a checkpoint: it has no {}", directory_,
         names::kInventory);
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
  std::string sums = checksum(open_checked(names::kInventory)).to_bytes();
  for (const std::string& name : image_names_) {
    if (name.starts_with("pagemap-") || name.starts_with("core-")) {
      sums += checksum(open_checked(name)).to_bytes();
    }
  }
  return foreign_id_ = checksum(bytes_of(sums)).to_bytes();
}

int64_t Level::time_ns() const {
  if (ours_) return manifest_.time_ns();
  const auto status = status_of(path(names::kInventory));
  return status ? modified_ns(*status) : 0;
}

uint64_t Level::disk_bytes() const {
  uint64_t bytes = 0;
  for (const std::string& name : list_directory(directory_)) {
    const auto status = status_of(path(name));
    if (status && S_ISREG(status->st_mode)) bytes += allocated_bytes(*status);
  }
  return bytes;
}

void Level::check_still_there(int64_t since_ns) const {
  const auto status = status_of(directory_);
  if (status && modified_ns(*status) < since_ns) return;
  std::vector<std::string> needed = image_names_;
  if (ours_) {
    needed.emplace_back(names::kManifest);
    if (manifest_.has_parent_id()) needed.emplace_back(names::kParent);
    for (uint32_t id = page_sets().size(); id > 0; --id)
      needed.insert(needed.end(), {names::pages(id), names::hashes(id)});
  }
  for (const std::string& name : needed) {
    if (!status_of(path(name)))
      fail(ErrorCode::kNotFound, "{} was removed while its chain was in use",
           status ? path(name) : directory_);
  }
}

bool Level::has(const std::string& name) const {
  return std::ranges::binary_search(image_names_, name);
}

const pb::ImageChecksum* Level::listed(const std::string& name) const {
  const auto found = std::ranges::lower_bound(image_names_, name);
  if (found == image_names_.end() || *found != name) fail_corrupt(directory_, "it lacks {}", name);
  return ours_ ? &manifest_.images(static_cast<int>(found - image_names_.begin())) : nullptr;
}

File Level::open_checked(const std::string& name) const {
  const pb::ImageChecksum* expected = listed(name);
  File file = File::open_regular(path(name));
  if (expected != nullptr) check(file.path(), *expected, file.size(), checksum(file));
  return file;
}

std::string Level::read(const std::string& name) const {
  const pb::ImageChecksum* expected = listed(name);
  std::string bytes = read_image(path(name));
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
  const std::string where = path(names::kDedupRecord);
  if (!status_of(where)) return result;
  pb::DedupRecord record;
  unseal(where, read_image(where), record);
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
