#include "images/remote/bucket.h"

#include "images/remote/bucket_prune.h"

namespace memimg {
namespace {

class BucketRepository final : public Repository {
 public:
  BucketRepository(const RemoteUrl& url, const HttpSettings& settings, BucketRules rules)
      : Repository(url), client_(url, settings), rules_(std::move(rules)) {}

  bool is_on_this_machine() const override { return client_.is_on_this_machine(); }
  std::chrono::seconds clock_lead() const override { return client_.clock().local_lead(); }

  bool has_blob(const Descriptor& blob) override {
    return client_.size_of(key_of_blob(blob.digest)) == blob.size;
  }

  void read_blob(const Descriptor& blob, Range range, const ByteSink& sink) override {
    renew_holds();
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
    std::vector<Descriptor> missing = missing_among(manifest.blobs(), [&] { marker.keep(); });
    if (missing.empty()) write_names(names, text, marker, claims);
    marker.release();
    return missing;
  }

  uint64_t remove(const std::map<std::string, std::string>& digest_by_name) override {
    return prune_bucket(client_, rules_, digest_by_name);
  }

  Hold hold(const OciManifest& manifest, const std::string& name) override {
    const Claims claims = claims_on(manifest);
    const auto marker = std::make_shared<Marker>(client_, rules_.read, claims);
    // A pruner that misses the marker has read the names before, and so spares what `name` lists.
    if (const std::vector<Descriptor> in_doubt = blobs_beyond(manifest, name); !in_doubt.empty()) {
      wait_for_markers(client_, rules_.prune, claims, *marker);
      if (!missing_among(in_doubt).empty()) {
        fail(ErrorCode::kNotFound, "{} has just been pruned; choose a checkpoint that is left",
             client_.name_of(name));
      }
    }
    const std::lock_guard lock(mutex_);
    holds_.emplace_back(marker);
    return marker;
  }

 private:
  std::map<std::string, uint64_t> list_blobs(size_t count) override {
    // One page of a listing can answer for a thousand, but the prefix may have far more.
    constexpr size_t kFewestForAPage = 8;
    constexpr size_t kBlobsForAPage = 32;
    std::map<std::string, uint64_t> sizes;
    if (count < kFewestForAPage) return sizes;
    for (const S3Entry& entry : client_.list(kBlobFolder, 1 + count / kBlobsForAPage))
      sizes["sha256:" + entry.key.substr(std::string_view(kBlobFolder).size())] = entry.size;
    return sizes;
  }

  void renew_holds() {
    std::unique_lock lock(mutex_);
    const std::vector<std::weak_ptr<Marker>> holds = holds_;
    lock.unlock();
    for (const std::weak_ptr<Marker>& hold : holds) {
      if (const std::shared_ptr<Marker> marker = hold.lock()) marker->refresh();
    }
  }

  // A large manifest is most of what an increment sends, so for several names it is sent once and
  // the server copies it. The first name is never a copy, as MinIO ignores that one's condition. A
  // copy is checked, since another push may have overwritten its source.
  void write_names(const std::vector<std::string>& names, const ManifestText& text, Marker& marker,
                   const Claims& claims) {
    constexpr uint64_t kWorthCopying = 8 * kKiB;
    const SmallObject object(text.media_type, text.bytes);
    const bool has_number = names.size() > 1;
    if (has_number && digest_at(client_, names[0]).value_or(text.digest()) != text.digest())
      throw NumberTaken(url().named(names[0]));
    for (const std::string& name : names) {
      const auto write = [&](S3Request request) {
        if (has_number && name == names[0]) request.headers["if-none-match"] = "*";
        return marker.send(request, claims);
      };
      if (name != names[0] && text.bytes.size() > kWorthCopying &&
          write(S3Client::copy_request(url(), names[0], name)).ok() &&
          digest_at(client_, name) == text.digest())
        continue;
      const S3Request put = object.put_request(name);
      HttpResponse response = write(put);
      if (response.status == 412) {
        // An earlier try may have worked, though its answer was lost.
        if (digest_at(client_, name) == text.digest()) continue;
        throw NumberTaken(url().named(name));
      }
      // Not every server knows the condition.
      if (response.status == 400 || response.status == 501) response = marker.send(put, claims);
      client_.require_ok(put, response);
    }
  }

  S3Client client_;
  BucketRules rules_;
  std::mutex mutex_;
  std::vector<std::weak_ptr<Marker>> holds_;  // Under the mutex.
};

}  // namespace

std::shared_ptr<Repository> open_bucket(const RemoteUrl& url, const HttpSettings& settings,
                                        const BucketRules& rules) {
  return std::make_shared<BucketRepository>(url, settings, rules);
}

}  // namespace memimg
