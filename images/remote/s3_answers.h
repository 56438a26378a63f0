// What S3's answers in XML say.
#pragma once

#include <chrono>
#include <vector>

#include "images/http/http_client.h"

namespace memimg {

// The text of the first element of that name, or empty.
std::string xml_text(std::string_view document, std::string_view name);

// Such as "NoSuchKey", or empty. The rest of an error can quote credentials, so it is never shown.
std::string s3_error_code(const HttpResponse& response);

struct S3Entry {
  std::string key;
  uint64_t size = 0;
  std::string etag;
  std::chrono::seconds age{};  // By the server's clock. Zero if it does not tell.
};

// One answer to ListObjectsV2.
struct S3Page {
  std::vector<S3Entry> entries;
  std::string next_token;  // Empty for the last.
  std::vector<std::string> folders;

  // Nothing unless it is a whole one.
  static std::optional<S3Page> parse(const HttpResponse& response);
};

}  // namespace memimg
