#include "images/remote/bucket_objects.h"

#include "images/remote/aws_time.h"
#include "images/util/text.h"

namespace memimg {
namespace {

constexpr const char* kDigestMetadata = "x-amz-meta-memimg-digest";

// A copy by another tool may have lost the metadata, and then there is nothing to check.
bool matches_its_metadata(const HttpResponse& response) {
  const std::string digest = response.header(kDigestMetadata);
  return digest.empty() || digest == Descriptor::of({}, bytes_of(response.body)).digest;
}

bool has_manifest_type(const HttpResponse& response) {
  const std::string type = response.header("content-type");
  return type.starts_with("application/vnd.oci.image.") ||
         type.starts_with("application/vnd.docker.distribution.manifest.");
}

bool may_be_manifest(const HttpResponse& start) {
  std::string_view text = start.body;
  return !start.header(kDigestMetadata).empty() || has_manifest_type(start) ||
         (take_word(text).starts_with('{') &&
          start.body.find("\"mediaType\"") != std::string::npos);
}

// Of the whole object. Nothing if the server does not say.
std::optional<uint64_t> whole_size(const HttpResponse& response) {
  if (response.status != 206) return response.body.size();
  const std::string range = response.header("content-range");
  return parse_number(range.substr(range.find('/') + 1));
}

// Nothing if there is no such key, or it is empty.
std::optional<HttpResponse> read_start(S3Client& client, const std::string& key) {
  // Room for a chain of over 200 levels.
  constexpr uint64_t kFirstBytes = 128 * kKiB;
  const S3Request request{"GET", key, {{"range", fmt::format("bytes=0-{}", kFirstBytes - 1)}}};
  HttpResponse response = client.send(request);
  if (response.status == 416 || !client.is_found(request, response)) return std::nullopt;
  return response;
}

// MinIO lists nothing in a folder whose name is also an object's, but does list the folders below
// it. So the listing of a prefix that has blobs is believed only if it shows their folder.
std::vector<S3Entry> list_whole_prefix(S3Client& client) {
  // The first blob may come, or the last one go, between the two listings.
  constexpr int kTries = 3;
  const auto leads_to_blobs = [](const S3Entry& entry) {
    return entry.key == "blobs/" || entry.key == "blobs";
  };
  for (int i = 0; i < kTries; ++i) {
    std::vector<S3Entry> entries = client.list("");
    if (std::ranges::any_of(entries, leads_to_blobs) || client.list(kBlobFolder, 1).empty())
      return entries;
  }
  fail_hidden_folder(client, "");
}

}  // namespace

void fail_hidden_folder(const S3Client& client, const std::string& folder) {
  const std::string name = client.name_of(folder);
  fail(ErrorCode::kUnsupported,
       "the server does not list what is in {}; MinIO hides a folder while an object has its name, "
       "so move {} away",
       name, between(name, "", "/").value_or(name));
}

std::string key_of_blob(const std::string& digest) {
  return kBlobFolder + digest.substr(digest.find(':') + 1);
}

bool is_hex_key(std::string_view key, std::string_view start, size_t digits) {
  const std::string_view hex = between(key, start, "").value_or("");
  return hex.size() == digits &&
         hex.find_first_not_of("0123456789abcdef") == std::string_view::npos;
}

S3Request SmallObject::put_request(const std::string& key) const {
  return {
      .method = "PUT",
      .key = key,
      .headers = {{"content-type", descriptor_.media_type}, {kDigestMetadata, descriptor_.digest}},
      .body = &contents_,
      .body_is = descriptor_};
}

std::optional<HttpResponse> read_small_object(S3Client& client, const std::string& key) {
  constexpr int kTries = 3;
  const S3Request request{"GET", key};
  for (int i = 0; i < kTries; ++i) {
    HttpResponse response = client.send(request);
    if (!client.is_found(request, response)) return std::nullopt;
    if (matches_its_metadata(response)) return response;
  }
  fail_corrupt(client.name_of(key), "it does not match the digest in its metadata");
}

std::optional<BucketManifest> read_bucket_manifest(S3Client& client, const std::string& name) {
  std::optional<HttpResponse> response = read_start(client, name);
  if (!response || !may_be_manifest(*response)) return std::nullopt;
  const std::optional<uint64_t> size = whole_size(*response);
  if (size > OciManifest::kMostBytes) return std::nullopt;
  if (size != response->body.size() || !matches_its_metadata(*response))
    response = read_small_object(client, name);
  if (!response) return std::nullopt;
  const std::string type =
      has_manifest_type(*response) ? response->header("content-type") : OciManifest::kMediaType;
  return BucketManifest{
      {type, std::move(response->body), parse_http_time(response->header("last-modified"))},
      response->header("etag")};
}

bool is_other_file(S3Client& client, const std::string& name) {
  const std::optional<HttpResponse> start = read_start(client, name);
  return start && !start->body.empty() && !may_be_manifest(*start);
}

std::optional<std::string> digest_at(S3Client& client, const std::string& name) {
  const std::optional<HttpResponse> start = read_start(client, name);
  return start ? std::optional(start->header(kDigestMetadata)) : std::nullopt;
}

std::vector<S3Entry> list_bucket_names(S3Client& client) {
  std::vector<S3Entry> entries = list_whole_prefix(client);
  std::erase_if(entries, [](const S3Entry& entry) {
    return entry.size == 0 || entry.size > OciManifest::kMostBytes || entry.key == "." ||
           entry.key == "..";
  });
  return entries;
}

}  // namespace memimg
