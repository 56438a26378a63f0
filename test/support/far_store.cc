#include "test/support/far_store.h"

namespace memimg::test {
namespace {

std::string blob_key(const std::string& digest) {
  return "app/blobs/sha256/" + digest.substr(digest.find(':') + 1);
}

Bucket::Server server_of(FarStore::Kind kind) {
  return kind == FarStore::Kind::kMinio ? Bucket::Server::kMinio : Bucket::Server::kRadosgw;
}

}  // namespace

FarStore::FarStore(Kind kind)
    : proxy(kind == Kind::kRegistry ? registry_.emplace().port()
                                    : bucket_.emplace(server_of(kind)).port()) {
  if (bucket_) bucket_->reach_through(proxy.port());
}

std::string FarStore::url(const std::string& name, const std::string& repository) const {
  if (bucket_) return bucket_->url(repository + "/" + name);
  return fmt::format("oci://{}/{}{}{}", proxy.host(), repository, name.empty() ? "" : ":", name);
}

Json FarStore::push(const std::string& source, const std::string& name) const {
  return memimg_json({"push", source, url(name), "--encrypt-to", key.recipient});
}

Words FarStore::reading(Words arguments) const {
  arguments.insert(arguments.begin() + 1, {"--identity", key.path});
  return arguments;
}

OpenOptions FarStore::opening() const {
  OpenOptions options;
  options.remote.identities = {key.path};
  return options;
}

Json FarStore::manifest(const std::string& name) const {
  if (bucket_) return Json::parse(bucket_->get("app/" + name));
  const std::string tags = "/docker/registry/v2/repositories/app/_manifests/tags/";
  return Json::parse(blob(read_file(registry_->storage() + tags + name + "/current/link")));
}

// NOLINTBEGIN(bugprone-unchecked-optional-access): it has one or the other.
std::string FarStore::blob(const std::string& digest) const {
  return bucket_ ? bucket_->get(blob_key(digest)) : read_file(registry_->blob_path(digest));
}

void FarStore::replace_blob(const std::string& digest, std::string_view bytes) const {
  bucket_ ? bucket_->put(blob_key(digest), bytes) : write_file(registry_->blob_path(digest), bytes);
}

void FarStore::remove_blob(const std::string& digest) const {
  if (bucket_) return bucket_->remove(blob_key(digest));
  shell(R"(rm "$1")", {registry_->blob_path(digest)});
}
// NOLINTEND(bugprone-unchecked-optional-access)

void FarStore::expire_prunes() const {
  if (!bucket_) return;
  for (const std::string& marker : bucket_->keys("app/.memimg/prune-")) bucket_->remove(marker);
}

uint64_t FarStore::bytes_sent() const {
  uint64_t bytes = 0;
  for (const ProxiedRequest& request : proxy.log()) bytes += request.request_bytes;
  return bytes;
}

uint64_t FarStore::bytes_fetched() const {
  uint64_t bytes = 0;
  for (const ProxiedRequest& request : proxy.log()) bytes += request.response_bytes;
  return bytes;
}

}  // namespace memimg::test
