// OCI's image manifest, which ties blobs into one thing that can have a name.
#pragma once

#include <map>
#include <string>
#include <vector>

#include "images/store/json_value.h"
#include "images/util/bytes.h"

namespace memimg {

using Annotations = std::map<std::string, std::string>;

// What a manifest says of a blob.
struct Descriptor {
  std::string media_type;
  std::string digest;  // "sha256:HEX"
  uint64_t size = 0;
  Annotations annotations = {};

  static Descriptor of(std::string media_type, Bytes contents);

  bool operator==(const Descriptor&) const = default;
};

// Throws kCorrupt, naming `where`, unless it has a size and a SHA-256.
Descriptor read_descriptor(const JsonValue& value, const std::string& where);

// A manifest or an index of manifests, byte for byte as it is stored.
struct ManifestText {
  std::string media_type;
  std::string bytes;
  std::optional<int64_t> stored_at = {};  // In seconds, by the server's clock, if that tells.

  std::string digest() const { return Descriptor::of({}, bytes_of(bytes)).digest; }
};

struct OciManifest {
  static constexpr const char* kMediaType = "application/vnd.oci.image.manifest.v1+json";
  // The largest that every registry takes.
  static constexpr uint64_t kMostBytes = 4 * kMiB;

  Descriptor config;
  std::vector<Descriptor> layers;
  Annotations annotations;

  // Also takes Docker's. Throws kCorrupt, naming `where`, if it is not a manifest or a digest in it
  // is not a SHA-256. The `urls` of a descriptor are ignored.
  static OciManifest parse(std::string_view text, const std::string& where);

  ManifestText text() const;
  // The configuration, then the layers.
  std::vector<Descriptor> blobs() const;
};

}  // namespace memimg
