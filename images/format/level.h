#pragma once

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "images/format/framing.h"
#include "images/format/pagemap.h"
#include "images/runs/hash.h"
#include "images/runs/layout.h"
#include "images/store/store.h"
#include "images/util/path.h"
#include "proto/manifest.pb.h"

namespace memimg {

// The names of a checkpoint's blobs.
namespace names {

inline constexpr const char* kInventory = "inventory.img";
inline constexpr const char* kManifest = "memimg.img";
inline constexpr const char* kDedupRecord = "memimg-dedup.img";
// Where `criu restore` looks for a lazy-pages daemon.
inline constexpr const char* kLazySocket = "lazy-pages.socket";

std::string pagemap(const std::string& page_set);
std::string pages(uint32_t pages_id);
std::string hashes(uint32_t pages_id);
// Whether the page layer writes this file, as opposed to its being metadata about processes.
bool is_page_layer(const std::string& name);

}  // namespace names

// Inventory versions. A pre-dump has 0, and the oldest images 1.
inline constexpr uint32_t kInventoryPlain = 2;
inline constexpr uint32_t kInventoryLz4 = 3;
inline constexpr uint32_t kInventoryPrivate = 1000;  // Refused by every CRIU.

// Ties a hash file to one page set of one checkpoint, laid out by one pagemap.
Hash pages_identity(const std::string& checkpoint_id, const pb::ImageChecksum& pagemap);

// One checkpoint of a chain, ours or CRIU's. In ours, each image is checked as it is read.
class Level {
 public:
  // `store` must outlive it.
  Level(const Store& store, std::string place);

  static bool looks_like_one(const Store& store, const std::string& place);

  const Store& store() const { return *store_; }
  const std::string& place() const { return place_; }
  // What to call one of its blobs in a message.
  std::string path(const std::string& name) const { return join_path(place_, name); }
  bool ours() const { return ours_; }
  // Whether it is CRIU's, or has the images of a dump that CRIU took.
  bool is_from_criu() const;
  // Empty in CRIU's.
  const pb::Manifest& manifest() const { return manifest_; }
  // CRIU's have none of their own, so theirs is a checksum of the inventory and the pagemaps.
  const std::string& id() const;
  uint64_t tag() const { return checksum(bytes_of(id())).low; }

  int64_t time_ns() const;

  // Throws kNotFound if it is gone, or has lost a blob since `since_ns`.
  void check_still_there(int64_t since_ns) const;

  // Every blob but pages, hashes and our sealed records.
  const std::vector<std::string>& image_names() const { return image_names_; }
  bool has(const std::string& name) const;
  // The manifest's entry; null if CRIU wrote the image in place. Throws if the level lacks the
  // image.
  const pb::ImageChecksum* listed(const std::string& name) const;
  std::shared_ptr<const Blob> open_checked(const std::string& name) const;
  std::string read(const std::string& name) const;
  ImageReader open(const std::string& name, Magic magic) const;
  // CRIU leaves out an image that would have no records.
  ImageReader open_list(const std::string& name, Magic magic) const;

  std::vector<std::string> page_sets() const;
  // Null if they are gone.
  std::shared_ptr<const Blob> find_pages(uint32_t pages_id) const;
  std::shared_ptr<const Blob> find_hashes(uint32_t pages_id) const;
  // By pages id: the uncompressed offsets that dedup has taken.
  std::map<uint32_t, RangeSet> released() const;

 private:
  std::shared_ptr<const Blob> find(const std::string& name) const;
  std::shared_ptr<const Blob> require(const std::string& name) const;
  void load_manifest(const Blob& blob);
  void list_foreign_images();

  const Store* store_;
  std::string place_;
  bool ours_ = false;
  mutable std::string foreign_id_;
  pb::Manifest manifest_;
  std::vector<std::string> image_names_;  // Sorted.
};

}  // namespace memimg
