#include "images/remote/bucket_prune.h"

namespace memimg {
namespace {

// Bounds a marker's size, and how long a pusher may wait for it.
constexpr size_t kMostBlobsPerMarker = 20'000;

void delete_claimed(S3Client& client, Marker& marker, const std::string& key) {
  const S3Request request{"DELETE", key};
  client.is_found(request, marker.send(request, {claim_on(key)}));
}

// What the names need. It reads each version of a name once.
class NeededBlobs {
 public:
  explicit NeededBlobs(S3Client& client) : client_(client) {}

  const Claims& claims() const { return claims_; }

  // Adds what the names need now. `marker` is kept alive, if there is one.
  void update(Marker* marker) {
    std::vector<S3Entry> names = list_bucket_names(client_);
    std::erase_if(names, [&](const S3Entry& name) { return was_read(name); });
    parallel_for(
        names.size(),
        [&](size_t i) {
          if (marker != nullptr) marker->keep();
          add(names[i].key);
        },
        S3Client::kRequestsAtOnce);
  }

 private:
  bool was_read(const S3Entry& name) const {
    return !name.etag.empty() && read_.contains({name.key, name.etag});
  }

  void add(const std::string& name) {
    try {
      const std::optional<BucketManifest> found = read_bucket_manifest(client_, name);
      if (!found) return;
      Claims listed = claims_on(OciManifest::parse(found->text.bytes, client_.name_of(name)));
      const std::lock_guard lock(mutex_);
      claims_.merge(listed);
      read_.emplace(name, found->etag);
    } catch (const Error& error) {
      if (error.code() != ErrorCode::kCorrupt && error.code() != ErrorCode::kPermission) throw;
      fail(error.code(), "blobs are kept until {} is mended or moved, as it might need them: {}",
           name, error.what());
    }
  }

  S3Client& client_;
  std::mutex mutex_;
  Claims claims_;
  std::set<std::pair<std::string, std::string>> read_;  // Names and their ETags.
};

// Returns the blobs that they listed.
Claims delete_names(S3Client& client, const BucketRules& rules,
                    const std::map<std::string, std::string>& digest_by_name) {
  if (digest_by_name.empty()) return {};
  const std::vector<std::pair<std::string, std::string>> doomed(digest_by_name.begin(),
                                                                digest_by_name.end());
  Claims claims;
  for (const auto& [name, digest] : doomed) claims.insert(claim_on(name));
  Marker marker(client, rules.prune, std::move(claims));
  const std::map<std::string, Claims> pushes = read_markers(client, rules.push, marker);

  std::mutex mutex;
  Claims released;
  const auto delete_name = [&](size_t i) {
    const std::string& name = doomed[i].first;
    const std::string& digest = doomed[i].second;
    // Few servers can delete on a condition, so a name that is about to change is left alone.
    for (const auto& [key, theirs] : pushes) {
      if (theirs.contains(claim_on(name)) && !theirs.contains(claim_on(digest))) return;
    }
    marker.keep();
    const std::optional<BucketManifest> found = read_bucket_manifest(client, name);
    if (!found || found->text.digest() != digest) return;
    Claims listed = claims_on(OciManifest::parse(found->text.bytes, client.name_of(name)));
    delete_claimed(client, marker, name);
    const std::lock_guard lock(mutex);
    released.merge(listed);
  };
  parallel_for(doomed.size(), delete_name, S3Client::kRequestsAtOnce);
  marker.release();
  return released;
}

// Returns the size of those that turned out not to be needed.
uint64_t delete_blobs(S3Client& client, const BucketRules& rules, std::span<const S3Entry> blobs,
                      NeededBlobs& needed) {
  Claims claims;
  for (const S3Entry& blob : blobs) claims.insert(claim_on(blob.key));
  Marker marker(client, rules.prune, std::move(claims));
  // In this order: a pusher writes its names before it takes its marker away, and a reader writes
  // its marker before it looks at its name.
  Claims in_use;
  for (auto& [key, theirs] : read_markers(client, rules.push, marker)) in_use.merge(theirs);
  needed.update(&marker);
  for (auto& [key, theirs] : read_markers(client, rules.read, marker)) in_use.merge(theirs);

  std::atomic<uint64_t> freed = 0;
  const auto delete_blob = [&](size_t i) {
    const Claim claim = claim_on(blobs[i].key);
    if (in_use.contains(claim) || needed.claims().contains(claim)) return;
    delete_claimed(client, marker, blobs[i].key);
    freed += blobs[i].size;
  };
  parallel_for(blobs.size(), delete_blob, S3Client::kRequestsAtOnce);
  marker.release();
  return freed;
}

}  // namespace

uint64_t prune_bucket(S3Client& client, const BucketRules& rules,
                      const std::map<std::string, std::string>& digest_by_name) {
  const Claims released = delete_names(client, rules, digest_by_name);
  delete_dead_markers(client, rules);

  std::vector<S3Entry> condemned = client.list(kBlobFolder);
  std::erase_if(condemned, [&](const S3Entry& blob) {
    return !is_hex_key(blob.key, kBlobFolder, 64) ||
           (blob.age < rules.grace && !released.contains(claim_on(blob.key)));
  });
  if (condemned.empty()) return 0;
  // The marker leaves out what is plainly needed, so that pushers seldom have to wait.
  NeededBlobs needed(client);
  needed.update(nullptr);
  std::erase_if(condemned,
                [&](const S3Entry& blob) { return needed.claims().contains(claim_on(blob.key)); });

  uint64_t freed = 0;
  for (size_t done = 0; done < condemned.size(); done += kMostBlobsPerMarker) {
    const size_t count = std::min(kMostBlobsPerMarker, condemned.size() - done);
    freed += delete_blobs(client, rules, std::span(condemned).subspan(done, count), needed);
  }
  return freed;
}

}  // namespace memimg
