#include "images/remote/repository.h"

#include <set>

#include "images/remote/bucket.h"
#include "images/remote/registry.h"

namespace memimg {

std::shared_ptr<Repository> Repository::open(const RemoteUrl& url, const HttpSettings& settings) {
  if (url.kind == RemoteUrl::Kind::kBucket) return open_bucket(url, settings);
  return open_registry(url, settings);
}

std::vector<Descriptor> Repository::missing_among(std::vector<Descriptor> blobs,
                                                  const std::function<void()>& meanwhile) {
  constexpr size_t kAskedAtOnce = 16;
  std::set<std::pair<std::string, uint64_t>> seen;
  std::erase_if(
      blobs, [&](const Descriptor& blob) { return !seen.emplace(blob.digest, blob.size).second; });
  const std::map<std::string, uint64_t> listed = list_blobs(blobs.size());
  std::vector<uint8_t> is_missing(blobs.size());
  const auto look_for = [&](size_t i) {
    if (meanwhile) meanwhile();
    const auto entry = listed.find(blobs[i].digest);
    is_missing[i] = entry == listed.end() ? lacks_blob(blobs[i]) : entry->second != blobs[i].size;
  };
  parallel_for(blobs.size(), look_for, kAskedAtOnce);
  std::vector<Descriptor> missing;
  for (size_t i = 0; i < blobs.size(); ++i) {
    if (is_missing[i] != 0) missing.push_back(blobs[i]);
  }
  return missing;
}

// An answer to HEAD has no room to show whose it is, so a "no" is confirmed by a read.
bool Repository::lacks_blob(const Descriptor& blob) {
  if (has_blob(blob)) return false;
  try {
    read_blob(blob, Range::of(Address(0), std::min<uint64_t>(blob.size, 1)), [](Bytes) {});
    return blob.size == 0;
  } catch (const Error& error) {
    if (!is_about_data(error)) throw;
    return true;
  }
}

std::vector<Descriptor> Repository::blobs_beyond(const OciManifest& manifest,
                                                 const std::string& name) {
  std::set<std::pair<std::string, uint64_t>> listed;
  try {
    if (const auto text = name.empty() ? std::nullopt : this->manifest(name)) {
      for (const Descriptor& blob : OciManifest::parse(text->bytes, name).blobs())
        listed.emplace(blob.digest, blob.size);
    }
  } catch (const Error& error) {
    if (error.code() != ErrorCode::kCorrupt) throw;
  }
  std::vector<Descriptor> beyond = manifest.blobs();
  std::erase_if(beyond, [&](const Descriptor& blob) {
    return listed.contains({blob.digest, blob.size});
  });
  return beyond;
}

HttpSettings http_settings(const RemoteOptions& options) {
  return {options.plain_http, options.timeout, options.is_cancelled};
}

void fail_wrong_blob(const std::string& where, const Descriptor& blob, std::string_view how) {
  fail(ErrorCode::kCorrupt,
       "{} is damaged: its blob {} {}; delete that from the server, and push a good copy", where,
       blob.digest, how);
}

void read_checked_blob(Repository& repository, const Descriptor& blob, MutableBytes out) {
  constexpr int kTries = 3;
  for (int i = 0; i < kTries; ++i) {
    std::byte* next = out.data();
    repository.read_blob(blob, Range::of(Address(0), blob.size),
                         [&](Bytes bytes) { next = std::ranges::copy(bytes, next).out; });
    if (Descriptor::of({}, out).digest == blob.digest) return;
  }
  fail_wrong_blob(repository.url().text(), blob, "does not match that digest");
}

}  // namespace memimg
