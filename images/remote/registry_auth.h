// Answering a registry's challenges: with a password, or with a token from the server that it
// names.
#pragma once

#include <mutex>

#include "images/remote/docker_credentials.h"

namespace memimg {

// One of those in a WWW-Authenticate header. The scheme and the names are in lower case.
struct AuthChallenge {
  std::string scheme;
  std::map<std::string, std::string> parameters;

  // The Bearer one, or else the Basic one, or else one with no scheme.
  static AuthChallenge choose(std::string_view header);
};

// A scope is a list such as "repository:a:pull,push repository:b:pull". Thread-safe: threads that
// need the same token share one request for it.
class RegistryAuth {
 public:
  RegistryAuth(RemoteUrl url, const HttpClient& http) : url_(std::move(url)), http_(http) {}

  // The value for an Authorization header. Empty until the registry has asked for one.
  std::string authorization(const std::string& scope);
  // Takes note that the registry answered `refused` with a 401, and returns whether there is now
  // something else to send.
  bool renew(const std::string& scope, const std::string& refused, const HttpResponse& response);
  // What to do about a refusal.
  std::string remedy();

 private:
  using Clock = std::chrono::steady_clock;

  struct Grant {
    std::string authorization;
    Clock::time_point expiry = Clock::time_point::min();
    std::string demanded_scope;  // As the registry put it.
  };

  // These need the lock.
  const std::string& fresh_authorization(const std::string& scope, Clock::time_point asked_at);
  void obtain(const std::string& scope, Grant& grant);
  HttpResponse ask_for_token(const std::string& scopes, const RegistryLogin& login);
  std::string remedy_for_login() const;

  const RemoteUrl url_;
  const HttpClient& http_;

  std::mutex mutex_;
  AuthChallenge challenge_;
  std::map<std::string, Grant> grants_;  // By scope.
  std::string login_source_;
  // The threads that waited for a failed request fail with it, and do not repeat it in turn.
  std::optional<Error> failure_;
  std::string failed_scope_;
  Clock::time_point failed_at_;
};

}  // namespace memimg
