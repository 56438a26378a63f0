#pragma once

#include <string>

namespace memimg {

// Whether it is "sha256:" and 64 hexadecimal digits.
bool is_sha256(std::string_view text);

// A name in a registry or a bucket, or a whole repository of them.
struct RemoteUrl {
  enum class Kind { kRegistry, kBucket };

  Kind kind = Kind::kRegistry;
  std::string host;        // With any port; or the bucket.
  std::string repository;  // Or the prefix, which may be empty. No slash is at either end.
  std::string name;        // A tag, "sha256:HEX", the last part of a key, or empty.

  // Throws kInvalidArgument if it is not well formed.
  static RemoteUrl parse(const std::string& text);

  std::string text() const;
  RemoteUrl named(std::string other) const { return {kind, host, repository, std::move(other)}; }
  // Itself, or "latest" if it has no name.
  RemoteUrl or_latest() const { return name.empty() ? named("latest") : *this; }

  bool operator==(const RemoteUrl&) const = default;
};

}  // namespace memimg
