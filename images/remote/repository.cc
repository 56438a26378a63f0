#include "images/remote/repository.h"

#include "images/remote/bucket.h"
#include "images/remote/registry.h"

namespace memimg {

std::shared_ptr<Repository> Repository::open(const RemoteUrl& url, const HttpSettings& settings) {
  if (url.kind == RemoteUrl::Kind::kBucket) return open_bucket(url, settings);
  return open_registry(url, settings);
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
