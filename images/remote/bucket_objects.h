// The objects that we keep below a prefix: blobs, manifests and markers.
#pragma once

#include "images/remote/s3_client.h"
#include "images/runs/backings.h"

namespace memimg {

inline constexpr const char* kBlobFolder = "blobs/sha256/";

// For a listing that lacks something which is known to be there. `folder` is empty, or ends in a
// slash.
[[noreturn]] void fail_hidden_folder(const S3Client& client, const std::string& folder);

std::string key_of_blob(const std::string& digest);
// Whether `key` is `start` and then just that many hexadecimal digits.
bool is_hex_key(std::string_view key, std::string_view start, size_t digits);

// A manifest or a marker that is to be written. Its digest goes into its metadata, for readers.
class SmallObject {
 public:
  SmallObject(std::string media_type, std::string bytes)
      : descriptor_(Descriptor::of(std::move(media_type), bytes_of(bytes))),
        contents_(std::move(bytes)) {}

  // It refers to this object.
  S3Request put_request(const std::string& key) const;

 private:
  Descriptor descriptor_;
  StringBacking contents_;
};

// Nothing if there is no such key. Throws kCorrupt if it does not match the digest that it has.
std::optional<HttpResponse> read_small_object(S3Client& client, const std::string& key);

struct BucketManifest {
  ManifestText text;
  std::string etag;
};

// The same for a name. If that is plainly some other kind of file, it reads only its start and
// gives nothing. What it does give may be an index, or damaged.
std::optional<BucketManifest> read_bucket_manifest(S3Client& client, const std::string& name);

// Whether the name has some other kind of file, and not an empty one.
bool is_other_file(S3Client& client, const std::string& name);

// The digest in an object's metadata, which is empty if it has none. Nothing if there is no object.
std::optional<std::string> digest_at(S3Client& client, const std::string& name);

// The objects right below the prefix, but for those that cannot be manifests. Throws kUnsupported
// if the listing leaves out what is there.
std::vector<S3Entry> list_bucket_names(S3Client& client);

}  // namespace memimg
