// Container images, and how they are saved to files: an OCI layout, Docker's archive, and the
// `dir:` of skopeo. Each can be in any store, so packed or unpacked.
#pragma once

#include "images/store/json_value.h"
#include "images/store/store.h"

namespace memimg {

// What an image goes by.
struct ImageNames {
  std::string id;                    // The digest of its configuration, as bare hexadecimal.
  std::vector<std::string> digests;  // Of its manifest and the indexes that list it, likewise.
  std::vector<std::string> tags;     // Such as localhost/app:1.

  // Whether that is its id, or a digest of it. These are never another image's.
  bool has_digest(const std::string& reference) const;
  // Also by the start of its id, or a tag with or without its registry and ":latest".
  bool is_called(const std::string& reference) const;
};

struct SavedImage : ImageNames {
  // Archives, the lowest first. One that was left out is null.
  std::vector<std::shared_ptr<const Blob>> layers;
  // Neither is there in Docker's archive.
  JsonValue manifest = JsonValue::parse({});
  std::shared_ptr<const Blob> config = nullptr;
};

// What the descriptors in manifests and indexes stand for. Each gives nothing for what is left out.
struct ImageParts {
  std::function<JsonValue(const JsonValue& descriptor)> manifest;
  std::function<std::shared_ptr<const Blob>(const JsonValue& descriptor)> blob;
};

// The hexadecimal part of "sha256:HEX" or "NAME@sha256:HEX". Anything else comes back as it is.
std::string bare_digest(const std::string& reference);

// The images of `document`, which is a manifest or an index, and goes by `names`. `where` is for
// messages.
std::vector<SavedImage> list_images(const JsonValue& document, const ImageNames& names,
                                    const ImageParts& parts, const std::string& where);

// None if that is not such a place. Those of an index whose manifests were left out are not listed.
std::vector<SavedImage> list_saved_images(const Store& store, const std::string& place);

// A name for one of `images` that is_called() takes for no other, if there is one.
std::string distinct_name(const SavedImage& image, const std::vector<SavedImage>& images);

}  // namespace memimg
