#include "images/remote/s3_client.h"

#include <set>

#include "images/http/transport.h"
#include "images/remote/aws_signature.h"
#include "images/remote/aws_time.h"
#include "images/util/environment.h"
#include "images/util/text.h"

namespace memimg {
namespace {

std::string full_key(const RemoteUrl& url, const std::string& key) {
  return url.repository.empty() ? key : url.repository + "/" + key;
}

HttpSettings with_ca_bundle(HttpSettings settings, const AwsProfile& profile) {
  const std::string bundle = environment_variable("AWS_CA_BUNDLE", profile["ca_bundle"]);
  if (!bundle.empty()) settings.authorities.push_back(bundle);
  return settings;
}

bool is_among(const std::string& code, std::initializer_list<std::string_view> codes) {
  return std::ranges::find(codes, code) != codes.end();
}

// Some of these come with the status 400.
bool is_about_credentials(const std::string& code) {
  return is_among(code, {"ExpiredToken", "TokenRefreshRequired", "InvalidToken",
                         "InvalidAccessKeyId", "SignatureDoesNotMatch"});
}

// Failures that may pass, although their status does not say so.
bool may_pass(const S3Request& request, const HttpResponse& response) {
  // A copy sends its status first, and only then learns how it went.
  if (response.ok() && request.headers.contains("x-amz-copy-source"))
    return !S3Client::was_copied(response);
  // Every object has an ETag, so an answer without one is not about an object.
  if (response.ok()) {
    return response.status == 200 && !request.key.empty() && request.method != "DELETE" &&
           !response.headers.contains("etag");
  }
  return is_among(s3_error_code(response), {"RequestTimeout", "IncompleteBody", "SlowDown",
                                            "ConditionalRequestConflict", "OperationAborted"});
}

bool is_from_s3(const S3Request& request, const HttpResponse& response) {
  if (response.status == 404) return request.method == "HEAD" || !s3_error_code(response).empty();
  return !response.is_web_page() || response.headers.contains("x-amz-request-id");
}

std::string status_and_code(const HttpResponse& response) {
  const std::string code = s3_error_code(response);
  return fmt::format("{}{}{}", response.status, code.empty() ? "" : " ", code);
}

std::string s3_action_of(const S3Request& request) {
  if (request.key.empty()) return "s3:ListBucket";
  if (request.method == "PUT") return "s3:PutObject";
  if (request.method == "DELETE") return "s3:DeleteObject";
  return "s3:GetObject; without s3:ListBucket, this is also the answer for what does not exist";
}

std::string remedy_for_refusal(const S3Request& request, const std::string& code,
                               const AwsCredentials& credentials) {
  if (credentials.key_id.empty()) {
    return "no credentials were found, so set $AWS_ACCESS_KEY_ID and $AWS_SECRET_ACCESS_KEY, or "
           "$AWS_PROFILE";
  }
  if (is_about_credentials(code))
    return fmt::format("renew or correct the credentials in {}", credentials.origin);
  if (code == "InvalidObjectState") return "restore it from its archive first";
  return fmt::format("the credentials in {} need {}", credentials.origin, s3_action_of(request));
}

}  // namespace

S3Client::S3Client(const RemoteUrl& url, const HttpSettings& settings, const AwsProfile& profile)
    : url_(url),
      http_(with_ca_bundle(settings, profile)),
      credentials_(settings),
      endpoint_(AwsEndpoint::configured(profile)) {}

bool S3Client::is_on_this_machine() const {
  return is_loopback(endpoint().url_of(url_.host, "").host);
}

AwsEndpoint S3Client::endpoint() const {
  const std::lock_guard lock(mutex_);
  return endpoint_;
}

bool S3Client::follow_region(const HttpResponse& response, const std::string& tried) {
  std::string region = response.header("x-amz-bucket-region");
  if (region.empty()) region = xml_text(response.body, "Region");
  if (region == tried || !is_host_label(region)) return false;
  const std::lock_guard lock(mutex_);
  endpoint_.region = region;
  return true;
}

HttpResponse S3Client::send_signed(const S3Request& request, const Perform& perform) {
  for (bool has_moved = false, has_renewed = false;;) {
    const AwsEndpoint where = endpoint();
    HttpUrl url = where.url_of(url_.host, request.key.empty() ? "" : full_key(url_, request.key));
    for (const auto& [name, value] : request.query) url.add_to_query(name, value);
    AwsCredentials used;
    const auto authorize = [&](HttpHeaders& headers) {
      used = credentials_.current();
      if (request.before_each_try) request.before_each_try();
      // The range stays unsigned, as a proxy may change it.
      HttpHeaders covered = request.headers;
      covered.erase("range");
      covered["x-amz-content-sha256"] =
          request.body_is.digest.substr(request.body_is.digest.find(':') + 1);
      if (!used.key_id.empty())
        sign_for_s3(request.method, url, covered, used, where.region, seconds_now());
      headers.merge(covered);
    };
    HttpResponse response =
        perform({request.method, url.text(), request.headers, request.body, request.body_is.size,
                 authorize, /*is_repeatable=*/false,
                 /*may_fall_back=*/false, std::bind_front(is_from_s3, std::cref(request))});
    if (request.after_each_answer) request.after_each_answer();
    if (response.ok() || response.is_from_elsewhere) return response;
    if (follow_region(response, where.region) && !std::exchange(has_moved, true)) continue;
    const bool is_refused = response.status == 403 || is_about_credentials(s3_error_code(response));
    if (!is_refused || std::exchange(has_renewed, true) || !credentials_.replace(used))
      return response;
  }
}

HttpResponse S3Client::send(const S3Request& request) {
  HttpResponse response;
  const auto try_once = [&] {
    response = send_signed(request, [&](const HttpRequest& sent) { return http_.send(sent); });
    clock_.note(response);
    if (may_pass(request, response)) {
      throw PassingFailure(fmt::format("{} {}: the server answered {}", request.method,
                                       name_of(request.key), status_and_code(response)));
    }
  };
  request.is_repeatable ? http_.retry(try_once) : try_once();
  return response;
}

void S3Client::require_ok(const S3Request& request, const HttpResponse& response) {
  if (response.ok()) return;
  const std::string code = s3_error_code(response);
  const std::string host = endpoint().url_of(url_.host, "").host;
  if (code == "NoSuchBucket" || code == "InvalidBucketName") {
    fail(ErrorCode::kNotFound,
         "there is no bucket {} at {}; make it, or check its name and $AWS_ENDPOINT_URL", url_.host,
         host);
  }
  const std::string answer = fmt::format("{} {}: {} answered {}", request.method,
                                         name_of(request.key), host, status_and_code(response));
  if (code == "RequestTimeTooSkewed") {
    const int64_t now = seconds_now();
    const int64_t ahead = now - parse_http_time(response.header("date")).value_or(now);
    fail(ErrorCode::kPermission, "{}; set this machine's clock, which is {} s {} the server's",
         answer, std::abs(ahead), ahead < 0 ? "behind" : "ahead of");
  }
  if (code == "XAmzContentSHA256Mismatch") {
    fail(ErrorCode::kCorrupt, "{}; the bytes changed at their source or on the way, so try again",
         answer);
  }
  if (response.status == 401 || response.status == 403 || is_about_credentials(code)) {
    fail(ErrorCode::kPermission, "{}; {}", answer,
         remedy_for_refusal(request, code, credentials_.current()));
  }
  fail(code == "NoSuchKey" ? ErrorCode::kNotFound : ErrorCode::kIo,
       "{}; check the server, $AWS_ENDPOINT_URL and $AWS_REGION", answer);
}

bool S3Client::is_found(const S3Request& request, const HttpResponse& response) {
  const bool is_absent = request.method == "HEAD" || s3_error_code(response) == "NoSuchKey";
  if (response.status == 404 && is_absent) return false;
  require_ok(request, response);
  return true;
}

std::optional<uint64_t> S3Client::size_of(const std::string& key) {
  const S3Request head{"HEAD", key};
  HttpResponse response = send(head);
  if (!response.ok() && response.status != 404) {
    // An answer to HEAD has no room to say what is wrong. One to GET has, and may get it mended.
    const S3Request get{"GET", key, {{"range", "bytes=0-0"}}};
    response = send(get);
    if (response.status != 416 && !is_found(get, response)) return std::nullopt;
    response = send(head);
  }
  if (!is_found(head, response)) return std::nullopt;
  return parse_number(response.header("content-length"));
}

bool S3Client::read(const std::string& key, Range range, uint64_t size, const ByteSink& sink) {
  const S3Request request{"GET", key};
  const ByteSink advancing = [&](Bytes bytes) {
    sink(bytes);
    range.start += bytes.size();
  };
  return is_found(request, send_signed(request, [&](const HttpRequest& sent) {
                    return http_.get_range(sent, range, size, advancing);
                  }));
}

std::vector<S3Entry> S3Client::list(const std::string& start, size_t most_pages) {
  S3Request request{"GET", ""};
  request.query = {{"list-type", "2"},
                   {"prefix", full_key(url_, start)},
                   {"delimiter", "/"},
                   {"encoding-type", "url"}};
  request.is_repeatable = false;
  std::vector<S3Entry> entries;
  for (std::set<std::string> tokens;;) {
    S3Page page;
    http_.retry([&] {
      const HttpResponse response = send(request);
      require_ok(request, response);
      std::optional<S3Page> parsed = S3Page::parse(response);
      if (!parsed || tokens.contains(parsed->next_token))
        throw PassingFailure(fmt::format("the listing of {} is not whole", name_of(start)));
      page = std::move(*parsed);
    });
    for (std::string& folder : page.folders) page.entries.push_back({std::move(folder), 0, {}, {}});
    for (S3Entry& entry : page.entries) {
      const auto rest = between(entry.key, request.query["prefix"], "");
      if (!rest || rest->empty()) continue;
      entry.key = start + std::string(*rest);
      entries.push_back(std::move(entry));
    }
    if (page.next_token.empty() || tokens.size() + 1 >= most_pages) return entries;
    tokens.insert(request.query["continuation-token"] = page.next_token);
  }
}

S3Request S3Client::copy_request(const RemoteUrl& from, const std::string& from_key,
                                 const std::string& key) {
  const std::string source = fmt::format("/{}/{}", from.host, full_key(from, from_key));
  return {"PUT", key, {{"x-amz-copy-source", escape_for_url(source, "/")}}};
}

bool S3Client::was_copied(const HttpResponse& response) {
  return response.ok() && response.body.find("</CopyObjectResult>") != std::string::npos;
}

}  // namespace memimg
