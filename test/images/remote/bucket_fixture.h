#pragma once

#include "images/remote/bucket.h"
#include "test/support/bucket.h"
#include "test/support/proxy.h"

namespace memimg::test {

inline Descriptor blob_of_text(const std::string& text) {
  return Descriptor::of("text/plain", bytes_of(text));
}

// The first text is its configuration.
inline OciManifest manifest_of_texts(const Words& texts) {
  OciManifest manifest{blob_of_text(texts.at(0)), {}, {}};
  for (size_t i = 1; i < texts.size(); ++i) manifest.layers.push_back(blob_of_text(texts[i]));
  return manifest;
}

inline void put_texts(Repository& repository, const Words& texts) {
  for (const std::string& text : texts)
    repository.put_blob(blob_of_text(text), StringBacking(text));
}

// Returns the manifest's digest. It asserts nothing, so any thread may call it.
inline std::string push_texts(Repository& repository, const std::string& name, const Words& texts) {
  const OciManifest manifest = manifest_of_texts(texts);
  do {
    for (const std::string& text : texts) {
      if (!repository.has_blob(blob_of_text(text))) put_texts(repository, {text});
    }
  } while (!repository.publish({name}, manifest, "").empty());
  return manifest.text().digest();
}

inline std::string read_text(Repository& repository, const Descriptor& blob) {
  std::string text(blob.size, '\0');
  read_checked_blob(repository, blob, writable_bytes_of(text));
  return text;
}

inline std::shared_ptr<Repository> open_prefix(const Bucket& bucket,
                                               const std::string& prefix = "p/",
                                               const BucketRules& rules = {}) {
  return open_bucket(RemoteUrl::parse(bucket.url(prefix)),
                     {.first_pause = std::chrono::milliseconds(1)}, rules);
}

inline std::shared_ptr<Repository> open_through(const Proxy& proxy, Bucket& bucket,
                                                const BucketRules& rules = {}) {
  bucket.reach_through(proxy.port());
  auto repository = open_prefix(bucket, "p/", rules);
  bucket.reach_through(bucket.port());
  return repository;
}

inline std::string key_of_text(const std::string& text, const std::string& prefix = "p/") {
  return prefix + "blobs/sha256/" + blob_of_text(text).digest.substr(7);
}

// What Bucket::keys() gives for those blobs and other keys, all below p/.
inline Words keys_of(const Words& texts, const Words& others = {}) {
  Words keys;
  for (const std::string& text : texts) keys.push_back(key_of_text(text));
  for (const std::string& key : others) keys.push_back("p/" + key);
  std::ranges::sort(keys);
  return keys;
}

}  // namespace memimg::test
