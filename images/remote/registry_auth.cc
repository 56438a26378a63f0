#include "images/remote/registry_auth.h"

#include <set>

#include "images/crypto/primitives.h"
#include "images/runs/backings.h"
#include "images/store/json_value.h"
#include "images/util/text.h"

namespace memimg {
namespace {

// Removes and returns a word of a challenge, which may be quoted.
std::string take_challenge_word(std::string_view& text, std::string_view ends) {
  std::string word;
  const bool is_quoted = text.starts_with('"');
  size_t at = is_quoted ? 1 : 0;
  if (is_quoted) ends = "\"";
  for (; at < text.size() && ends.find(text[at]) == std::string_view::npos; ++at) {
    if (is_quoted && text[at] == '\\' && at + 1 < text.size()) ++at;
    word += text[at];
  }
  text.remove_prefix(std::min(is_quoted ? at + 1 : at, text.size()));
  return word;
}

std::string basic_authorization(const RegistryLogin& login) {
  return login.password.empty() ? "" : "Basic " + to_base64(login.user + ":" + login.password);
}

}  // namespace

AuthChallenge AuthChallenge::choose(std::string_view header) {
  std::map<std::string, std::map<std::string, std::string>> offers;
  for (std::string scheme; !header.empty();) {
    header.remove_prefix(std::min(header.find_first_not_of(" \t,"), header.size()));
    const std::string word = lower_case(take_challenge_word(header, " \t,="));
    if (header.starts_with('=')) {
      header.remove_prefix(1);
      offers[scheme].emplace(word, take_challenge_word(header, " \t,"));
    } else {
      scheme = word;
      offers.try_emplace(scheme);
    }
  }
  for (const char* scheme : {"bearer", "basic"}) {
    if (offers.contains(scheme)) return {scheme, offers[scheme]};
  }
  return {};
}

std::string RegistryAuth::authorization(const std::string& scope) {
  const Clock::time_point asked_at = Clock::now();
  const std::lock_guard lock(mutex_);
  return fresh_authorization(scope, asked_at);
}

bool RegistryAuth::renew(const std::string& scope, const std::string& refused,
                         const HttpResponse& response) {
  AuthChallenge challenge = AuthChallenge::choose(response.header("www-authenticate"));
  if (challenge.scheme.empty()) return false;
  const Clock::time_point asked_at = Clock::now();
  const std::lock_guard lock(mutex_);
  challenge_ = std::move(challenge);
  // Otherwise another thread has renewed it already.
  if (Grant& grant = grants_[scope]; grant.authorization == refused) {
    grant.expiry = Clock::time_point::min();
    grant.demanded_scope = challenge_.parameters["scope"];
  }
  return fresh_authorization(scope, asked_at) != refused;
}

std::string RegistryAuth::remedy() {
  const std::lock_guard lock(mutex_);
  return remedy_for_login();
}

std::string RegistryAuth::remedy_for_login() const {
  return login_source_.empty()
             ? fmt::format("check the name, or log in with `podman login {}`", url_.host)
             : fmt::format("check the name, and the login in {}", login_source_);
}

const std::string& RegistryAuth::fresh_authorization(const std::string& scope,
                                                     Clock::time_point asked_at) {
  Grant& grant = grants_[scope];
  if (challenge_.scheme.empty() || asked_at < grant.expiry) return grant.authorization;
  if (failure_ && failed_scope_ == scope && asked_at < failed_at_) throw Error(*failure_);
  try {
    obtain(scope, grant);
  } catch (const Error& error) {
    failure_ = error;
    failed_scope_ = scope;
    failed_at_ = Clock::now();
    throw;
  }
  return grant.authorization;
}

void RegistryAuth::obtain(const std::string& scope, Grant& grant) {
  // Found anew each time, as a helper's passwords expire too.
  const RegistryLogin login = find_registry_login(url_, http_.settings());
  login_source_ = login.source;
  if (challenge_.scheme == "basic" || !login.registry_token.empty()) {
    grant.authorization = challenge_.scheme == "basic" ? basic_authorization(login)
                                                       : "Bearer " + login.registry_token;
    grant.expiry = Clock::time_point::max();
    return;
  }
  const HttpResponse response = ask_for_token(scope + " " + grant.demanded_scope, login);
  const JsonValue answer = JsonValue::parse(response.body);
  const std::string token =
      answer[answer["token"].text().empty() ? "access_token" : "token"].text();
  if (!response.ok() || token.empty()) {
    fail(ErrorCode::kPermission, "{} answered {} and gave no token for {}; {}",
         response.url.without_query(), response.status, url_.text(), remedy_for_login());
  }
  // The protocol's least lifetime is its default too.
  const auto seconds = std::clamp<uint64_t>(answer["expires_in"].number().value_or(0), 60, 86'400);
  grant.authorization = "Bearer " + token;
  grant.expiry = Clock::now() + std::chrono::seconds(seconds - 10);
}

HttpResponse RegistryAuth::ask_for_token(const std::string& scopes, const RegistryLogin& login) {
  std::optional<HttpUrl> realm = HttpUrl::parse(challenge_.parameters["realm"]);
  if (!realm)
    fail(ErrorCode::kUnsupported, "{} names no usable token server; check its settings", url_.host);
  if (!realm->is_secure && !http_.settings().plain_http && !is_loopback(url_.host)) {
    fail(ErrorCode::kPermission, "{} has its token server on plain HTTP, which is not safe; {}",
         url_.host, describe(Remedy::kAllowPlainHttp));
  }
  std::set<std::string_view> distinct;
  for (std::string_view rest = scopes; !rest.empty();) distinct.insert(take_word(rest));
  distinct.erase("");
  const std::string& service = challenge_.parameters["service"];

  if (!login.identity_token.empty()) {
    std::string joined;
    for (const std::string_view scope : distinct) joined.append(joined.empty() ? "" : " ") += scope;
    const std::string form = fmt::format(
        "grant_type=refresh_token&client_id=memimg&service={}&scope={}&refresh_token={}",
        escape_for_url(service), escape_for_url(joined), escape_for_url(login.identity_token));
    const BytesBacking body(bytes_of(form));
    return http_.send({"POST",
                       realm->text(),
                       {{"content-type", "application/x-www-form-urlencoded"}},
                       &body,
                       form.size()});
  }
  if (!service.empty()) realm->add_to_query("service", service);
  for (const std::string_view scope : distinct) realm->add_to_query("scope", scope);
  HttpRequest request{"GET", realm->text()};
  if (!login.password.empty()) {
    request.authorize = [&](HttpHeaders& headers) {
      headers["authorization"] = basic_authorization(login);
    };
  }
  return http_.send(request);
}

}  // namespace memimg
