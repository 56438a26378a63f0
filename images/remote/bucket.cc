#include "images/remote/bucket.h"

#include "images/remote/bucket_prune.h"

namespace memimg {
namespace {

class BucketRepository final : public Repository {
 public:
  BucketRepository(const RemoteUrl& url, const HttpSettings& settings, BucketRules rules)
      : Repository(url), client_(url, settings), rules_(std::move(rules)) {}

  bool is_on_this_machine() const override { return client_.is_on_this_machine(); }

  bool has_blob(const Descriptor& blob) override {
    return client_.size_of(key_of_blob(blob.digest)) == blob.size;
  }

  void read_blob(const Descriptor& blob, Range range, const ByteSink& sink) override {
    const std::string key = key_of_blob(blob.digest);
    if (!client_.read(key, range, blob.size, sink)) {
      fail(ErrorCode::kNotFound, "{} is gone, perhaps pruned; choose a checkpoint that is left",
           client_.name_of(key));
    }
  }

  void put_blob(const Descriptor& blob, const Backing& contents) override {
    const S3Request request{.method = "PUT",
                            .key = key_of_blob(blob.digest),
                            .headers = {{"content-type", "application/octet-stream"}},
                            .body = &contents,
                            .body_is = blob};
    client_.require_ok(request, client_.send(request));
  }

  bool borrow_blob(const Descriptor& blob, const RemoteUrl& from) override {
    if (from.kind != RemoteUrl::Kind::kBucket) return false;
    const std::string key = key_of_blob(blob.digest);
    try {
      return client_.send(S3Client::copy_request(from, key, key)).ok() && has_blob(blob);
    } catch (const Error& error) {
      if (error.code() != ErrorCode::kIo) throw;
      return false;
    }
  }

  std::vector<std::string> names() override {
    std::vector<std::string> names;
    for (S3Entry& entry : list_bucket_names(client_)) names.push_back(std::move(entry.key));
    return names;
  }

  std::optional<ManifestText> manifest(const std::string& name) override {
    std::optional<BucketManifest> found = read_bucket_manifest(client_, name);
    return found ? std::optional(std::move(found->text)) : std::nullopt;
  }

  std::vector<Descriptor> publish(const std::vector<std::string>& names,
                                  const OciManifest& manifest, const std::string& basis) override {
    const ManifestText text = manifest.text();
    // A pruner would take it for someone else's file.
    if (text.bytes.size() > OciManifest::kMostBytes) {
      fail(ErrorCode::kUnsupported, "the manifest for {} would be over 4 MiB; flatten the chain",
           url().text());
    }
    // With a basis, the names are those of a series that is under way.
    for (const std::string& name : names) {
      if (!basis.empty() || !is_other_file(client_, name)) continue;
      fail(ErrorCode::kInvalidArgument, "{} is a file of another kind; choose another name",
           client_.name_of(name));
    }
    Claims claims = claims_on(manifest);
    for (const std::string& name : names) claims.insert(claim_on(name));
    claims.insert(claim_on(text.digest()));
    Marker marker(client_, rules_.push, claims);
    wait_for_markers(client_, rules_.prune, claims, marker);
    // From here on no pruner deletes what is claimed, so a blob that is there stays.
    std::vector<Descriptor> missing = missing_among(blobs_beyond(manifest, basis), marker);
    if (missing.empty()) write_names(names, text, marker, claims);
    marker.release();
    return missing;
  }

  uint64_t remove(const std::map<std::string, std::string>& digest_by_name) override {
    return prune_bucket(client_, rules_, digest_by_name);
  }

 private:
  // Those that the name `basis` does not vouch for, each once.
  std::vector<Descriptor> blobs_beyond(const OciManifest& manifest, const std::string& basis) {
    std::set<std::pair<std::string, uint64_t>> known;
    try {
      if (const auto found = basis.empty() ? std::nullopt : read_bucket_manifest(client_, basis)) {
        for (const Descriptor& blob : OciManifest::parse(found->text.bytes, basis).blobs())
          known.emplace(blob.digest, blob.size);
      }
    } catch (const Error& error) {
      if (error.code() != ErrorCode::kCorrupt) throw;
    }
    std::vector<Descriptor> beyond;
    for (const Descriptor& blob : manifest.blobs()) {
      if (known.emplace(blob.digest, blob.size).second) beyond.push_back(blob);
    }
    return beyond;
  }

  std::vector<Descriptor> missing_among(const std::vector<Descriptor>& blobs, Marker& marker) {
    // One page of a listing can answer for a thousand, but the prefix may have far more.
    constexpr size_t kBlobsForAPage = 32;
    std::map<std::string, uint64_t> listed;
    if (blobs.size() >= kBlobsForAPage) {
      for (const S3Entry& entry : client_.list(kBlobFolder, blobs.size() / kBlobsForAPage))
        listed[entry.key] = entry.size;
    }
    std::vector<uint8_t> is_there(blobs.size());
    const auto look_for = [&](size_t i) {
      marker.keep();
      const auto entry = listed.find(key_of_blob(blobs[i].digest));
      is_there[i] = (entry == listed.end() ? has_blob(blobs[i]) : entry->second == blobs[i].size);
    };
    parallel_for(blobs.size(), look_for, S3Client::kRequestsAtOnce);
    std::vector<Descriptor> missing;
    for (size_t i = 0; i < blobs.size(); ++i) {
      if (is_there[i] == 0) missing.push_back(blobs[i]);
    }
    return missing;
  }

  // A large manifest is most of what an increment sends, so for several names it is sent once and
  // the server copies it. The source is not the first name, which another push may overwrite:
  // radosgw ignores the condition that would detect that.
  void write_names(const std::vector<std::string>& names, const ManifestText& text, Marker& marker,
                   const Claims& claims) {
    constexpr uint64_t kWorthCopying = 8 * kKiB;
    const SmallObject object(text.media_type, text.bytes);
    const std::string source = marker.key() + kStagedSuffix;
    const bool is_staged = names.size() > 1 && text.bytes.size() > kWorthCopying &&
                           client_.send(object.put_request(source)).ok();
    for (const std::string& name : names) {
      if (is_staged && marker.send(S3Client::copy_request(url(), source, name), claims).ok())
        continue;
      const S3Request put = object.put_request(name);
      client_.require_ok(put, marker.send(put, claims));
    }
    if (is_staged) client_.send({"DELETE", source});
  }

  S3Client client_;
  BucketRules rules_;
};

}  // namespace

std::shared_ptr<Repository> open_bucket(const RemoteUrl& url, const HttpSettings& settings,
                                        const BucketRules& rules) {
  return std::make_shared<BucketRepository>(url, settings, rules);
}

}  // namespace memimg
