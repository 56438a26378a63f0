#pragma once

#include <map>
#include <string>

#include "images/format/chain.h"
#include "images/store/store_io.h"

namespace memimg {

enum class Durability { kSync, kNoSync };

// A checkpoint in the making. It is written beside its destination, as `.NAME.partial`, and appears
// whole or not at all. A lock on that directory tells a running writer from a dead one's debris.
class Staging {
 public:
  enum class Mode { kCreate, kReplace };

  explicit Staging(const std::string& destination, Mode mode = Mode::kCreate);
  Staging(const Staging&) = delete;
  Staging& operator=(const Staging&) = delete;
  ~Staging();

  const std::string& destination() const { return destination_; }
  const std::string& directory() const { return directory_; }
  std::string path(const std::string& name) const { return directory_ + "/" + name; }
  uint64_t free_bytes() const;

  // Adds a metadata image, and returns its entry for the manifest.
  const pb::ImageChecksum& add(const std::string& name, std::string_view bytes);
  void add_copy(const std::string& name, const File& source);
  // Hard-links the files of `level` into a directory inside this one, and makes that the parent.
  void add_base(const Level& level);
  // `chain` must last until publish().
  void set_parent(const Chain& chain, size_t level);

  // Lists the images in `manifest`, writes it, and moves the directory into place. A sync
  // takes in the ancestors. Returns the bytes in the directory's files.
  uint64_t publish(pb::Manifest manifest, Durability durability);

  // Removes what a dead writer left beside `destination`.
  static void sweep(const std::string& destination);
  // Removes a checkpoint such that it is never seen half gone.
  static void discard(const std::string& directory);

 private:
  const pb::ImageChecksum& record(const std::string& name, uint64_t size, Hash hash);
  void refuse_occupied_destination() const;

  std::string destination_;
  std::string directory_;
  Mode mode_;
  File lock_;
  const Chain* parent_chain_ = nullptr;
  size_t parent_level_ = 0;
  bool moved_away_ = false;
  std::map<std::string, pb::ImageChecksum> images_;
};

// Makes level `first` and its ancestors durable. They may have been written without a sync.
void sync_levels(const Chain& chain, size_t first);

// Writes or replaces one file durably and atomically.
void replace_file(const std::string& path, std::string_view bytes);

}  // namespace memimg
