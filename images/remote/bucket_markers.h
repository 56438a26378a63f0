// S3 has no locks, so pushers and pruners keep out of each other's way with markers. A marker is an
// object that claims some keys: a pusher's, those that it is about to rely on or write, and a
// pruner's, those that it is about to delete. Each side writes its own and only then lists the
// other's, so of two that overlap at least one sees the other. A pruner then spares what is
// claimed, and a pusher waits for the pruner to finish. A reader claims the blobs that it may read.
//
// A marker is a lease: it is dead once the server's clock says that it is too old. Its holder sends
// nothing after half of that time, which leaves the other half for what is on its way.
#pragma once

#include <set>

#include "images/remote/bucket_objects.h"

namespace memimg {

// The first 8 bytes of the SHA-256 of a key. A collision only causes needless care.
using Claim = uint64_t;
using Claims = std::set<Claim>;

Claim claim_on(std::string_view key);
// Those on its blobs.
Claims claims_on(const OciManifest& manifest);

struct MarkerKind {
  std::string key_start;  // Then come 32 random hexadecimal digits.
  std::chrono::milliseconds lease;
};

// The periods are part of the format. Only tests change them.
struct BucketRules {
  // A dead pusher only delays collection, so this can outlast a signature's 15 minutes.
  MarkerKind push{".memimg/push-", std::chrono::minutes(30)};
  // A dead pruner keeps pushers waiting.
  MarkerKind prune{".memimg/prune-", std::chrono::minutes(2)};
  // A reader renews it only while it reads.
  MarkerKind read{".memimg/read-", std::chrono::minutes(30)};
  // A blob that no name lists may belong to a push that is still sending, until it is this old.
  std::chrono::seconds grace = std::chrono::hours(24);
};

// After a pusher's marker's key, it names a manifest that an earlier release may have left there.
inline constexpr const char* kStagedSuffix = ".manifest";

// A marker of our own. Thread-safe.
class Marker {
 public:
  // Writes it.
  Marker(S3Client& client, MarkerKind kind, Claims claims);
  Marker(const Marker&) = delete;
  Marker& operator=(const Marker&) = delete;
  // Has one try at release().
  ~Marker();

  const std::string& key() const { return key_; }
  // Renews the lease if that is due. Throws kIo if it is too late.
  void keep();
  // Has one try at renewing the lease if that is due, however late. It is for a holder that harms
  // nobody by going on without.
  void refresh() noexcept;
  // Sends a request that is safe only while `at_stake` are claimed.
  HttpResponse send(S3Request request, const Claims& at_stake);
  // Gives up the claims, but for those of any try that got no answer and may yet take effect. If
  // that fails, the lease runs out instead.
  void release() noexcept { release(/*is_repeatable=*/true); }

 private:
  void write(const Claims& claims, bool is_repeatable);
  void require_time_left() const;
  void release(bool is_repeatable) noexcept;

  S3Client& client_;
  MarkerKind kind_;
  std::string key_;
  Claims claims_;
  std::atomic<std::chrono::milliseconds> written_at_;
  std::mutex mutex_;
  Claims in_doubt_;
  bool is_released_ = false;
};

// The claims of each live marker of that kind, by its key. Throws unless the listing shows `own`
// too, since it may then hide others.
std::map<std::string, Claims> read_markers(S3Client& client, const MarkerKind& kind,
                                           const Marker& own);
// Returns once the markers of that kind that now share a claim with `claims` are gone or dead.
// Later ones will have seen `own`, which it keeps alive.
void wait_for_markers(S3Client& client, const MarkerKind& kind, const Claims& claims, Marker& own);
// With the manifests that they had staged.
void delete_dead_markers(S3Client& client, const BucketRules& rules);

}  // namespace memimg
