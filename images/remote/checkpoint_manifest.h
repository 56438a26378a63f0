// What anyone can see of a checkpoint in a registry or a bucket: the blobs of each of its levels.
#pragma once

#include <chrono>
#include <optional>

#include "images/remote/oci_manifest.h"

namespace memimg {

// The blobs of one level: an index of its files, and the parts that their bytes are cut into.
struct PushedLevel {
  // Stands for the level's files and for who can read them, and tells nothing else. It is how a
  // pusher with no secret key knows that a level is there.
  std::string tag;
  Descriptor index;
  std::vector<Descriptor> parts;
  int64_t time_ns = 0;  // When it was taken, or 0 if the manifest does not say.

  static std::string index_type(bool is_encrypted);
  static std::string part_type(bool is_encrypted);

  bool is_encrypted() const { return index.media_type == index_type(true); }
  std::vector<Descriptor> blobs() const;
  uint64_t bytes() const;
};

// Whether a configuration's media type is ours, of any version.
bool is_checkpoint_type(std::string_view media_type);

struct CheckpointManifest {
  std::vector<PushedLevel> levels;  // Oldest first, and never none.
  int64_t time_ns = 0;              // Of the newest.
  bool is_from_watch = false;
  std::optional<uint64_t> number = {};  // The one that the watch gave it.
  // How far the pusher's clock was ahead of the server's, as ServerClock gives it.
  std::chrono::seconds clock_lead{};

  // Nothing if it is some other program's. Throws, naming `where`, if it is ours but not sound.
  static std::optional<CheckpointManifest> parse(const ManifestText& text,
                                                 const std::string& where);
  // What the configuration of every checkpoint holds.
  static constexpr std::string_view kConfiguration = "{}";
  static Descriptor configuration();

  // The checkpoint whose newest level is the last of the first `count`. Its time is 0 if unknown.
  CheckpointManifest ancestor(size_t count) const;
  OciManifest to_oci() const;
  uint64_t bytes() const;
  // For each level, a short name that stands for it and for all its ancestors.
  std::vector<std::string> pins() const;
};

}  // namespace memimg
