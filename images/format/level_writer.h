#pragma once

#include <map>
#include <string>

#include "images/format/chain.h"

namespace memimg {

// One level that is being written: a draft, and the checksums that its manifest will list.
class LevelWriter {
 public:
  explicit LevelWriter(std::unique_ptr<Draft> draft) : draft_(std::move(draft)) {}

  // For pages and hashes, which the manifest does not list.
  Draft& draft() const { return *draft_; }

  // Adds a metadata image, and returns its entry for the manifest.
  const pb::ImageChecksum& add(const std::string& name, const FileLayout& image);
  void add(const DirectoryLayout& images);

  // `chain` must be in the draft's store, and last until publish().
  void set_parent(const Chain& chain, size_t level);
  // Makes `level` the parent in a way that outlasts it. False if the store cannot.
  bool embed_parent(const Level& level);

  // Lists the images in `manifest`, writes it, and publishes the draft. A sync takes in the
  // ancestors. Returns the bytes in the level's blobs.
  uint64_t publish(pb::Manifest manifest, Durability durability);

 private:
  // Returns its checksum, if the parent has an equal image and that could be shared.
  std::optional<Hash> share_with_parent(const std::string& name, const FileLayout& image);

  std::unique_ptr<Draft> draft_;
  const Chain* parent_chain_ = nullptr;
  size_t parent_level_ = 0;
  std::map<std::string, pb::ImageChecksum> images_;
};

}  // namespace memimg
