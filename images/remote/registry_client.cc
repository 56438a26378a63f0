#include "images/remote/registry_client.h"

#include "images/remote/s3_answers.h"
#include "images/store/json_value.h"

namespace memimg {
namespace {

HttpSettings with_authorities_of(const std::string& host, HttpSettings settings) {
  std::ranges::copy(registry_authorities(host), std::back_inserter(settings.authorities));
  return settings;
}

// A registry says in JSON what it lacks, or else names its API in a header. The storage that it
// redirects to says so in XML.
bool is_from_registry(const std::string& method, const HttpResponse& response) {
  if (response.status != 404) return !response.is_web_page();
  return method == "HEAD" || !registry_error_codes(response).empty() ||
         !response.header("docker-distribution-api-version").empty() ||
         (response.is_from_elsewhere && !s3_error_code(response).empty());
}

}  // namespace

RegistryClient::RegistryClient(const RemoteUrl& url, HttpSettings settings)
    : url_(url.named("")),
      http_(with_authorities_of(url.host, std::move(settings))),
      auth_(url_, http_) {}

HttpRequest RegistryClient::request(std::string method, const std::string& path) const {
  return {.method = std::move(method),
          .url = fmt::format("https://{}/v2/{}/{}",
                             is_docker_hub(url_.host) ? "registry-1.docker.io" : url_.host,
                             full_repository_name(url_), path),
          .may_fall_back = true};
}

HttpResponse RegistryClient::send(HttpRequest request, const std::string& scope) {
  HttpResponse response = authorized(request, scope, [&] { return http_.send(request); });
  clock_.note(response);
  return response;
}

HttpResponse RegistryClient::get_range(HttpRequest request, const std::string& scope, Range range,
                                       uint64_t size, const ByteSink& sink) {
  const ByteSink advance = [&](Bytes bytes) {
    sink(bytes);
    range.start += bytes.size();
  };
  // Any number of tokens may expire on the way.
  for (;;) {
    const Address start = range.start;
    HttpResponse response =
        authorized(request, scope, [&] { return http_.get_range(request, range, size, advance); });
    if (response.status != 401 || range.start == start) return response;
  }
}

HttpResponse RegistryClient::authorized(HttpRequest& request, const std::string& scope,
                                        const std::function<HttpResponse()>& attempt) {
  constexpr int kMostRenewals = 3;
  request.is_genuine = std::bind_front(is_from_registry, request.method);
  std::string sent;
  request.authorize = [&](HttpHeaders& headers) {
    sent = auth_.authorization(scope);
    if (!sent.empty()) headers["authorization"] = sent;
  };
  for (int renewals = 0;; ++renewals) {
    HttpResponse response = attempt();
    // Another host's challenge could name any token server, and so get the password.
    if (response.status != 401 || response.is_from_elsewhere || renewals == kMostRenewals ||
        !auth_.renew(scope, sent, response))
      return response;
  }
}

void RegistryClient::fail_to(std::string_view action, const HttpResponse& response) {
  const std::vector<std::string> codes = registry_error_codes(response);
  const std::string code = codes.empty() ? "" : codes[0];
  const auto [kind, remedy] = [&]() -> std::pair<ErrorCode, std::string> {
    if (response.status == 401 || response.status == 403)
      return {ErrorCode::kPermission, auth_.remedy()};
    if (response.status == 404) return {ErrorCode::kNotFound, "check the name, or push it again"};
    if (code == "DIGEST_INVALID" || code == "SIZE_INVALID")
      return {ErrorCode::kCorrupt, "verify the source, and try again"};
    if (response.status == 405)
      return {ErrorCode::kUnsupported, "allow that in the registry's settings"};
    if (response.status == 413)
      return {ErrorCode::kUnsupported, "raise the limit on uploads in the registry or its proxy"};
    return {ErrorCode::kUnsupported, "check that it is a registry that takes OCI artifacts"};
  }();
  const Error error(
      kind, fmt::format("cannot {} {}: {} answered {}{}{}; {}", action, url_.text(),
                        response.url.host, response.status, code.empty() ? "" : " ", code, remedy));
  if (is_about_data(error)) throw Error(error);
  throw Unreachable(error);
}

// A registry's messages are left out, as one may repeat what it was sent.
std::vector<std::string> registry_error_codes(const HttpResponse& response) {
  std::vector<std::string> codes;
  for (const JsonValue& error : JsonValue::parse(response.body)["errors"].items()) {
    const std::string code = error["code"].text();
    if (code.size() < 64 &&
        code.find_first_not_of("ABCDEFGHIJKLMNOPQRSTUVWXYZ_") == std::string::npos)
      codes.push_back(code);
  }
  return codes;
}

}  // namespace memimg
