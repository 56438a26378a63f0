// What `podman login` and `docker login` have left for a registry.
#pragma once

#include "images/http/http_client.h"
#include "images/remote/remote_url.h"

namespace memimg {

struct RegistryLogin {
  std::string user = {};
  std::string password = {};
  std::string identity_token = {};  // An OAuth2 refresh token, for the token server.
  std::string registry_token = {};  // A bearer token, for the registry itself.
  std::string source = {};          // The file or helper that had it. Empty if there is no login.
};

// Searches the auth files in their order, and runs any helper that they name.
RegistryLogin find_registry_login(const RemoteUrl& url, const HttpSettings& settings);
// Runs docker-credential-`name`, within the timeout.
RegistryLogin ask_credential_helper(const std::string& name, const std::string& server,
                                    const HttpSettings& settings);

// The files of authorities for `host` in the certs.d folders.
std::vector<std::string> registry_authorities(const std::string& host);

inline bool is_docker_hub(std::string_view host) {
  return host == "docker.io" || host == "index.docker.io" || host == "registry-1.docker.io";
}

// The repository as its registry knows it.
inline std::string full_repository_name(const RemoteUrl& url) {
  const bool is_official = is_docker_hub(url.host) && url.repository.find('/') == std::string::npos;
  return is_official ? "library/" + url.repository : url.repository;
}

}  // namespace memimg
