#pragma once

#include <mutex>
#include <optional>
#include <string>

#include "images/http/http_client.h"

namespace memimg {

struct AwsCredentials {
  std::string key_id = {};  // Empty if there are none.
  std::string secret = {};
  std::string token = {};
  std::string origin = {};  // Where they were found, for messages.
  std::optional<int64_t> expiry = {};

  bool operator==(const AwsCredentials&) const = default;
};

// Finds credentials as AWS's tools do, when they are first wanted and again when they run out. It
// asks no server for them: it throws kUnsupported for settings that would need that. Thread-safe.
class AwsCredentialSource {
 public:
  explicit AwsCredentialSource(HttpSettings settings) : settings_(std::move(settings)) {}

  AwsCredentials current();
  // Looks again, after a server has refused some. Returns whether there are others now.
  bool replace(const AwsCredentials& refused);

 private:
  const AwsCredentials& find_anew();

  HttpSettings settings_;
  std::mutex mutex_;
  std::optional<AwsCredentials> found_;
  int64_t renew_at_ = 0;
};

}  // namespace memimg
