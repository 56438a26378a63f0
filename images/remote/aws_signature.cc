#include "images/remote/aws_signature.h"

#include "images/crypto/primitives.h"
#include "images/remote/aws_time.h"
#include "images/util/text.h"

namespace memimg {

void sign_for_s3(const std::string& method, const HttpUrl& url, HttpHeaders& headers,
                 const AwsCredentials& credentials, const std::string& region, int64_t time) {
  const std::string moment = compact_time(time);
  headers["x-amz-date"] = moment;
  if (!credentials.token.empty()) headers["x-amz-security-token"] = credentials.token;

  HttpHeaders covered = headers;
  covered["host"] = url.host;
  std::string names;
  std::string lines;
  for (const auto& [name, value] : covered) {
    names += (names.empty() ? "" : ";") + name;
    lines += fmt::format("{}:{}\n", name, value);
  }
  std::string_view query = url.target;
  const std::string_view path = take_until(query, '?');
  const std::string canonical = fmt::format("{}\n{}\n{}\n{}\n{}\n{}", method, path, query, lines,
                                            names, headers.at("x-amz-content-sha256"));

  const std::string scope = fmt::format("{}/{}/s3/aws4_request", moment.substr(0, 8), region);
  std::string key = "AWS4" + credentials.secret;
  for (std::string_view rest = scope; !rest.empty();) key = hmac_sha256(key, take_until(rest, '/'));
  const std::string signature =
      hmac_sha256(key, fmt::format("AWS4-HMAC-SHA256\n{}\n{}\n{}", moment, scope,
                                   to_hex(sha256(bytes_of(canonical)))));
  headers["authorization"] =
      fmt::format("AWS4-HMAC-SHA256 Credential={}/{},SignedHeaders={},Signature={}",
                  credentials.key_id, scope, names, to_hex(signature));
}

}  // namespace memimg
