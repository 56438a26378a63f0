#include "images/remote/remote_url.h"

#include <algorithm>

#include "images/util/fail.h"
#include "images/util/path.h"
#include "images/util/text.h"

namespace memimg {
namespace {

bool is_made_of(std::string_view text, std::string_view others) {
  return !text.empty() && std::ranges::all_of(text, [&](char letter) {
    return (letter >= 'a' && letter <= 'z') || (letter >= '0' && letter <= '9') ||
           others.find(letter) != std::string_view::npos;
  });
}

// Servers and proxies may rewrite a path that has such a part.
bool has_odd_part(const std::string& path) {
  const std::string framed = "/" + path + "/";
  return std::ranges::any_of(
      std::initializer_list<const char*>{"//", "/./", "/../"},
      [&](const char* odd) { return framed.find(odd) != std::string::npos; });
}

bool is_tag(const std::string& name) {
  constexpr size_t kLongestTag = 128;
  return is_made_of(lower_case(name), "_.-") && name.size() <= kLongestTag && name[0] != '.' &&
         name[0] != '-';
}

// Each returns what is wrong with `path`, or null.

const char* parse_registry_path(std::string path, RemoteUrl& url) {
  if (path.ends_with('/')) path.pop_back();
  const size_t at = path.find('@');
  const size_t colon = path.substr(0, at).find(':');
  url.repository = path.substr(0, std::min(at, colon));
  if (!is_made_of(url.repository, "._-/") || has_odd_part(url.repository))
    return "a repository has lower-case letters, digits and ._-/";
  if (at != std::string::npos) {
    url.name = path.substr(at + 1);
    if (!is_sha256(url.name)) return "a digest is sha256: and 64 hexadecimal digits";
  } else if (colon != std::string::npos) {
    url.name = path.substr(colon + 1);
    if (!is_tag(url.name)) return "a tag has up to 128 letters, digits and ._-";
  }
  return nullptr;
}

const char* parse_bucket_path(const std::string& path, RemoteUrl& url) {
  const size_t slash = path.rfind('/');
  url.name = path.substr(slash + 1);
  if (slash != std::string::npos) url.repository = path.substr(0, slash);
  if (slash != std::string::npos && has_odd_part(url.repository))
    return "no part of a prefix is empty, . or ..";
  if (url.name.starts_with('.') || url.name.find_first_of("~#") != std::string::npos)
    return "a name does not start with a dot, and has no ~ or #";
  return nullptr;
}

}  // namespace

bool is_sha256(std::string_view text) {
  const std::string_view hex = between(text, "sha256:", "").value_or("");
  return hex.size() == 64 && hex.find_first_not_of("0123456789abcdef") == std::string_view::npos;
}

RemoteUrl RemoteUrl::parse(const std::string& text) {
  if (!is_url(text)) {
    // It is not quoted: an https:// URL may have a password.
    fail(ErrorCode::kInvalidArgument,
         "a URL is oci://HOST/REPOSITORY:TAG or s3://BUCKET/PREFIX/NAME");
  }
  std::string_view rest = text;
  const std::string scheme = lower_case(std::string(take_until(rest, ':')));
  rest.remove_prefix(std::min<size_t>(2, rest.size()));
  // It is not quoted back: a secret may have slashes of its own.
  if (const size_t at = rest.find('@'); at != std::string_view::npos &&
                                        !rest.substr(at).starts_with("@sha") &&
                                        (at < rest.find('/') || rest.find(':') < rest.find('/'))) {
    fail(ErrorCode::kInvalidArgument,
         "a URL takes no user or password; log in with `podman login`, or set AWS's variables");
  }
  RemoteUrl url;
  url.kind = scheme == "s3" ? Kind::kBucket : Kind::kRegistry;
  url.host = take_until(rest, '/');
  const bool is_bucket = url.kind == Kind::kBucket;
  if (!is_bucket) url.host = lower_case(url.host);
  const char* const fault = !is_made_of(lower_case(url.host), is_bucket ? "._-" : "._-:[]")
                                ? (is_bucket ? "it names no bucket" : "it names no host")
                            : is_bucket ? parse_bucket_path(std::string(rest), url)
                                        : parse_registry_path(std::string(rest), url);
  if (fault != nullptr) {
    fail(ErrorCode::kInvalidArgument, "{} is not {}: {}", text,
         is_bucket ? "s3://BUCKET/PREFIX/NAME" : "oci://HOST/REPOSITORY:TAG", fault);
  }
  return url;
}

std::string RemoteUrl::text() const {
  if (kind == Kind::kBucket)
    return fmt::format("s3://{}/{}{}{}", host, repository, repository.empty() ? "" : "/", name);
  const char* const mark = name.empty() ? "" : name.starts_with("sha256:") ? "@" : ":";
  return fmt::format("oci://{}/{}{}{}", host, repository, mark, name);
}

}  // namespace memimg
