#pragma once

#include "images/remote/registry_auth.h"
#include "images/remote/server_clock.h"

namespace memimg {

// Requests about one repository of a registry, with its credentials. Thread-safe.
class RegistryClient {
 public:
  RegistryClient(const RemoteUrl& url, HttpSettings settings);

  const HttpClient& http() const { return http_; }
  const ServerClock& clock() const { return clock_; }
  // `path` is below the repository, such as "tags/list".
  HttpRequest request(std::string method, const std::string& path) const;

  // As HttpClient's, but they answer challenges for `scope`.
  HttpResponse send(HttpRequest request, const std::string& scope);
  HttpResponse get_range(HttpRequest request, const std::string& scope, Range range, uint64_t size,
                         const ByteSink& sink);

  // Throws "cannot ACTION", with the registry's reason and a remedy.
  [[noreturn]] void fail_to(std::string_view action, const HttpResponse& response);

 private:
  HttpResponse authorized(HttpRequest& request, const std::string& scope,
                          const std::function<HttpResponse()>& attempt);

  const RemoteUrl url_;
  const HttpClient http_;
  RegistryAuth auth_;
  ServerClock clock_;
};

// Those of the errors in the body, such as "DENIED".
std::vector<std::string> registry_error_codes(const HttpResponse& response);

}  // namespace memimg
