#pragma once

#include "test/support/age_key.h"
#include "test/support/proxy.h"
#include "test/support/registry.h"

// Declares `far`, and runs the rest of the test once with a registry and once with a bucket.
#define WITH_EACH_FAR_STORE(far)              \
  NEEDS("docker-registry", "radosgw", "age"); \
  FarStore far(GENERATE(FarStore::Kind::kRegistry, FarStore::Kind::kBucket))

namespace memimg::test {

// A real registry or bucket behind a proxy, with a key for it. The user's notes are scratch ones.
class FarStore {
 public:
  enum class Kind { kRegistry, kBucket, kMinio };
  explicit FarStore(Kind kind);

  bool is_bucket() const { return bucket_.has_value(); }
  // With no name, that of the repository.
  std::string url(const std::string& name = "", const std::string& repository = "app") const;
  // As on a node that has never pushed.
  void lose_notes() const { shell(R"(rm -rf "$1")", {notes_ / "memimg"}); }

  // These add the key.
  Json push(const std::string& source, const std::string& name) const;
  Words reading(Words arguments) const;
  OpenOptions opening() const;

  // These go round the proxy, and use no code of ours.
  Json manifest(const std::string& name) const;
  std::string blob(const std::string& digest) const;
  void replace_blob(const std::string& digest, std::string_view bytes) const;
  void remove_blob(const std::string& digest) const;
  // Takes away the markers that prunes have left in a bucket, as the end of their lease would.
  void expire_prunes() const;

  // Since the proxy's log was cleared, with all headers.
  uint64_t bytes_sent() const;
  uint64_t bytes_fetched() const;

 private:
  Scratch notes_;
  ScopedVariables variables_{{{"XDG_CACHE_HOME", notes_.path()}}};
  NoRegistryLogins logins_;
  std::optional<Registry> registry_;
  std::optional<Bucket> bucket_;

 public:
  Proxy proxy;
  AgeKey key;
};

inline bool is_blob_upload(const ProxiedRequest& request) {
  return request.method == "PUT" && contains(request.target, "/blobs/");
}
inline bool is_blob_read(const ProxiedRequest& request) {
  return request.method == "GET" && contains(request.target, "/blobs/");
}

}  // namespace memimg::test
