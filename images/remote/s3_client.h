#pragma once

#include "images/remote/aws_credentials.h"
#include "images/remote/aws_endpoint.h"
#include "images/remote/oci_manifest.h"
#include "images/remote/remote_url.h"
#include "images/remote/s3_answers.h"
#include "images/remote/server_clock.h"

namespace memimg {

struct S3Request {
  std::string method;
  std::string key;  // Below the prefix. Empty for the bucket itself.
  HttpHeaders headers = {};
  std::map<std::string, std::string> query = {};
  const Backing* body = nullptr;
  Descriptor body_is = Descriptor::of({}, {});   // The server checks the digest.
  std::function<void()> before_each_try = {};    // What it throws ends the request.
  std::function<void()> after_each_answer = {};  // Not called for a 5xx, which leaves doubt.
  bool is_repeatable = true;
};

// The objects below one prefix of a bucket. It signs requests, finds the bucket's region, renews
// credentials, and repeats what S3 asks to have repeated. Thread-safe.
class S3Client {
 public:
  // How many small requests are worth having on their way at once.
  static constexpr size_t kRequestsAtOnce = 16;

  // Takes AWS's settings from the environment and the profile.
  S3Client(const RemoteUrl& url, const HttpSettings& settings)
      : S3Client(url, settings, AwsProfile::read()) {}

  const HttpSettings& settings() const { return http_.settings(); }
  bool is_on_this_machine() const;
  const ServerClock& clock() const { return clock_; }
  // s3://BUCKET/PREFIX/KEY
  std::string name_of(const std::string& key) const { return url_.named(key).text(); }

  // The caller judges the status.
  HttpResponse send(const S3Request& request);
  // Throws the error that suits a response, unless it is ok().
  void require_ok(const S3Request& request, const HttpResponse& response);
  // Likewise, but returns false if all that is wrong is that the key does not exist.
  bool is_found(const S3Request& request, const HttpResponse& response);

  // Nothing if there is no such key.
  std::optional<uint64_t> size_of(const std::string& key);
  // As HttpClient::get_range. False if there is no such key.
  bool read(const std::string& key, Range range, uint64_t size, const ByteSink& sink);
  // The objects whose keys are `start` and then more, with no further slash; and the folders there,
  // each as an empty object whose key ends in a slash. With `most_pages`, perhaps only the first.
  std::vector<S3Entry> list(const std::string& start, size_t most_pages = SIZE_MAX);

  // CopyObject, from a key below `from`. Its result is for was_copied().
  static S3Request copy_request(const RemoteUrl& from, const std::string& from_key,
                                const std::string& key);
  static bool was_copied(const HttpResponse& response);

 private:
  using Perform = std::function<HttpResponse(const HttpRequest&)>;

  S3Client(const RemoteUrl& url, const HttpSettings& settings, const AwsProfile& profile);

  AwsEndpoint endpoint() const;
  HttpResponse send_signed(const S3Request& request, const Perform& perform);
  bool follow_region(const HttpResponse& response, const std::string& tried);

  RemoteUrl url_;
  HttpClient http_;
  ServerClock clock_;
  AwsCredentialSource credentials_;
  mutable std::mutex mutex_;
  AwsEndpoint endpoint_;  // Under the mutex.
};

}  // namespace memimg
