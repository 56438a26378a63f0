#include "images/remote/registry.h"

#include <set>

#include "images/http/transport.h"
#include "images/remote/registry_client.h"
#include "images/runs/backings.h"
#include "images/store/json_value.h"
#include "images/util/text.h"

namespace memimg {
namespace {

constexpr const char* kAcceptedManifests =
    "application/vnd.oci.image.manifest.v1+json, application/vnd.oci.image.index.v1+json, "
    "application/vnd.docker.distribution.manifest.v2+json, "
    "application/vnd.docker.distribution.manifest.list.v2+json";

std::string scope_of(const RemoteUrl& url, std::string_view actions) {
  return fmt::format("repository:{}:{}", full_repository_name(url), actions);
}

// The target of rel="next" in a Link header, or nothing.
std::string_view next_link_in(std::string_view links) {
  for (take_until(links, '<'); !links.empty();) {
    const std::string_view target = take_until(links, '>');
    if (take_until(links, '<').find("next") != std::string_view::npos) return target;
  }
  return {};
}

// `claim` may be a tag, or a digest of another kind.
bool contradicts(const std::string& claim, const std::string& digest) {
  return claim.starts_with("sha256:") && claim != digest;
}

class RegistryRepository final : public Repository {
 public:
  RegistryRepository(const RemoteUrl& url, const HttpSettings& settings)
      : Repository(url), client_(url, settings) {}

  bool is_on_this_machine() const override { return is_loopback(url().host); }
  std::chrono::seconds clock_lead() const override { return client_.clock().local_lead(); }

  bool has_blob(const Descriptor& blob) override {
    const HttpResponse response =
        client_.send(client_.request("HEAD", "blobs/" + blob.digest), pull_);
    if (response.status == 404) return false;
    if (!response.ok()) client_.fail_to("look for a blob in", response);
    return parse_number(response.header("content-length")).value_or(blob.size) == blob.size;
  }

  void read_blob(const Descriptor& blob, Range range, const ByteSink& sink) override {
    const HttpResponse response = client_.get_range(client_.request("GET", "blobs/" + blob.digest),
                                                    pull_, range, blob.size, sink);
    if (!response.ok()) client_.fail_to(fmt::format("read the blob {} of", blob.digest), response);
  }

  // An upload that has taken some bytes cannot start again, so each try opens another.
  void put_blob(const Descriptor& blob, const Backing& contents) override {
    client_.http().retry([&] {
      const HttpResponse opened = open_upload();
      std::optional<HttpUrl> target = opened.url.resolve(opened.header("location"));
      if (!opened.ok() || !target) client_.fail_to("push to", opened);
      target->add_to_query("digest", blob.digest);
      HttpRequest put{"PUT",
                      target->text(),
                      {{"content-type", "application/octet-stream"}},
                      &contents,
                      blob.size};
      put.is_repeatable = false;
      const HttpResponse response = target->origin() == opened.url.origin()
                                        ? client_.send(put, push_)
                                        : client_.http().send(put);
      if (response.status == 404 || response.status == 416)
        throw PassingFailure(fmt::format("{} has lost track of an upload", url().text()));
      if (!response.ok()) client_.fail_to("push a blob to", response);
    });
  }

  bool borrow_blob(const Descriptor& blob, const RemoteUrl& from) override {
    if (from.kind != RemoteUrl::Kind::kRegistry || from.host != url().host) return false;
    const std::string path =
        fmt::format("blobs/uploads/?mount={}&from={}", blob.digest, full_repository_name(from));
    try {
      const HttpResponse response =
          client_.send(client_.request("POST", path), push_ + " " + scope_of(from, "pull"));
      const std::lock_guard lock(mutex_);
      if (response.status == 202) spare_uploads_.push_back(response);
      return response.status == 201;
    } catch (const Error& error) {
      if (error.code() != ErrorCode::kPermission) throw;
      return false;
    }
  }

  std::vector<std::string> names() override {
    constexpr size_t kPageSize = 1000;
    const std::string first = fmt::format("tags/list?n={}", kPageSize);
    std::set<std::string> tags;
    HttpRequest request = client_.request("GET", first);
    for (int fruitless = 0, pages = 0; fruitless < 10 && pages < 100'000; ++pages) {
      const HttpResponse response = get_document(request, {"tags", "name"});
      if (response.status == 404 && pages == 0) return {};
      if (!response.ok()) client_.fail_to("list", response);
      const std::vector<std::string> page = JsonValue::parse(response.body)["tags"].texts();
      const size_t known = tags.size();
      tags.insert(page.begin(), page.end());
      fruitless = tags.size() > known ? 0 : fruitless + 1;
      if (const std::optional<HttpUrl> next = next_page(response)) {
        request = {"GET", next->text()};
      } else if (page.size() == kPageSize && fruitless == 0) {  // A link is optional.
        request = client_.request("GET", first + "&last=" + escape_for_url(page.back()));
      } else {
        return {tags.begin(), tags.end()};
      }
    }
    fail(ErrorCode::kIo, "the tags of {} have pages without end; check the registry", url().text());
  }

  std::optional<ManifestText> manifest(const std::string& name) override {
    constexpr int kTries = 3;
    HttpRequest request = manifest_request("GET", name);
    request.headers["accept"] = kAcceptedManifests;
    for (int i = 0; i < kTries; ++i) {
      HttpResponse response = get_document(request, {"schemaVersion", "mediaType"});
      if (response.status == 404) return std::nullopt;
      if (!response.ok()) client_.fail_to("read", response);
      const std::string type = response.header("content-type");
      ManifestText text{type.substr(0, type.find(';')), std::move(response.body)};
      const std::string digest = text.digest();
      if (!contradicts(name, digest) &&
          !contradicts(response.header("docker-content-digest"), digest))
        return text;
    }
    fail_corrupt(url().named(name).text(), "its manifest does not match its digest");
  }

  std::vector<Descriptor> publish(const std::vector<std::string>& names,
                                  const OciManifest& manifest, const std::string& basis) override {
    const ManifestText text = manifest.text();
    for (const std::string& name : names) {
      if (!contradicts(name, text.digest())) continue;
      fail(ErrorCode::kInvalidArgument, "{} is not this manifest's digest; give a tag",
           url().named(name).text());
    }
    // zot does not check the blobs of an artifact, and collects those that no manifest lists.
    const std::vector<Descriptor> unlisted = blobs_beyond(manifest, basis);
    std::vector<Descriptor> missing = missing_among(unlisted);
    if (!missing.empty()) return missing;
    if (const auto present = names.size() > 1 ? this->manifest(names[0]) : std::nullopt;
        present && present->digest() != text.digest())
      throw NumberTaken(url().named(names[0]));
    for (const std::string& name : names) {
      client_.http().retry([&] { missing = put_manifest(name, text, manifest); });
      // Only from now on are they safe from the collector.
      if (missing.empty() && name == names[0]) missing = missing_among(unlisted);
      if (!missing.empty()) break;
    }
    return missing;
  }

  uint64_t remove(const std::map<std::string, std::string>& digest_by_name) override {
    for (const auto& [name, digest] : digest_by_name) {
      const std::optional<ManifestText> present = manifest(name);
      if (!present || present->digest() != digest) continue;
      // By digest, which spares whatever the name has come to stand for meanwhile.
      const HttpResponse response =
          client_.send(manifest_request("DELETE", digest), scope_of(url(), "delete"));
      if (!response.ok() && response.status != 404) client_.fail_to("delete from", response);
    }
    return 0;
  }

 private:
  HttpRequest manifest_request(std::string method, const std::string& name) const {
    return client_.request(std::move(method), "manifests/" + escape_for_url(name, ":"));
  }

  // A success is taken for a proxy's notice unless it has a digest, or is JSON with one of `keys`.
  HttpResponse get_document(HttpRequest request, const std::vector<std::string>& keys) {
    request.is_repeatable = false;
    HttpResponse response;
    client_.http().retry([&] {
      response = client_.send(request, pull_);
      if (!response.ok() || response.headers.contains("docker-content-digest")) return;
      const auto members = JsonValue::parse(response.body).members();
      if (std::ranges::none_of(keys, [&](const std::string& key) { return members.contains(key); }))
        throw PassingFailure(fmt::format("the answer about {} is not a registry's", url().text()));
    });
    return response;
  }

  HttpResponse open_upload() {
    if (const std::lock_guard lock(mutex_); !spare_uploads_.empty()) {
      HttpResponse spare = std::move(spare_uploads_.back());
      spare_uploads_.pop_back();
      return spare;
    }
    HttpRequest post = client_.request("POST", "blobs/uploads/");
    post.is_repeatable = false;
    return client_.send(post, push_);
  }

  std::optional<HttpUrl> next_page(const HttpResponse& response) const {
    const std::string link(next_link_in(response.header("link")));
    if (link.empty()) return std::nullopt;
    std::optional<HttpUrl> next = response.url.resolve(link);
    if (!next || next->origin() != response.url.origin() || response.is_from_elsewhere) {
      fail(ErrorCode::kUnsupported, "the tags of {} go on at another server; check the registry",
           url().text());
    }
    return next;
  }

  // Another push may have taken the name since, but then the digest still leads to the manifest.
  void read_back(const std::string& name, const std::string& digest) {
    const std::optional<ManifestText> stored = manifest(name);
    if (!stored || (stored->digest() != digest && !manifest(digest))) {
      throw PassingFailure(fmt::format("{} does not give back the manifest that it was sent",
                                       url().named(name).text()));
    }
  }

  // Returns the blobs that the registry lacks.
  std::vector<Descriptor> put_manifest(const std::string& name, const ManifestText& text,
                                       const OciManifest& manifest) {
    const BytesBacking body(bytes_of(text.bytes));
    HttpRequest put = manifest_request("PUT", name);
    put.headers["content-type"] = text.media_type;
    put.body = &body;
    put.body_size = text.bytes.size();
    const HttpResponse response = client_.send(put, push_);
    if (response.ok()) {
      read_back(name, text.digest());
      return {};
    }
    const auto has_code = [codes = registry_error_codes(response)](std::string_view end) {
      return std::ranges::any_of(codes, [&](const auto& code) { return code.ends_with(end); });
    };
    // The codes are GitLab's.
    if (response.status == 413 || has_code("MANIFEST_REFERENCE_LIMIT") ||
        has_code("MANIFEST_SIZE_LIMIT")) {
      throw Unpushable({ErrorCode::kUnsupported,
                        fmt::format("{} takes no manifest of {} blobs; prune the chain, or raise "
                                    "the registry's limit",
                                    url().text(), manifest.layers.size())});
    }
    const bool blames_blobs = has_code("BLOB_UNKNOWN");
    if (!blames_blobs && response.status != 400) client_.fail_to("push a manifest to", response);

    // Registries differ in how they name them, and in whether they do.
    std::vector<Descriptor> missing = manifest.blobs();
    const auto is_named = [&](const Descriptor& blob) {
      return response.body.find(blob.digest) != std::string::npos;
    };
    const bool names_them = blames_blobs && std::ranges::any_of(missing, is_named);
    std::erase_if(missing, [&](const Descriptor& blob) {
      return names_them ? !is_named(blob) : has_blob(blob);
    });
    if (!missing.empty()) return missing;
    if (!blames_blobs) client_.fail_to("push a manifest to", response);
    throw PassingFailure(fmt::format("{} misses a blob that it has", url().text()));
  }

  RegistryClient client_;
  const std::string pull_ = scope_of(url(), "pull");
  const std::string push_ = scope_of(url(), "pull,push");
  std::mutex mutex_;
  std::vector<HttpResponse> spare_uploads_;  // Opened in place of a mount.
};

}  // namespace

std::shared_ptr<Repository> open_registry(const RemoteUrl& url, const HttpSettings& settings) {
  return std::make_shared<RegistryRepository>(url, settings);
}

}  // namespace memimg
