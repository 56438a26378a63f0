#include "images/remote/docker_credentials.h"

#include <unistd.h>

#include "images/crypto/primitives.h"
#include "images/store/json_value.h"
#include "images/util/environment.h"
#include "images/util/file.h"
#include "images/util/path.h"
#include "images/util/saved_text.h"
#include "images/util/text.h"

namespace memimg {
namespace {

std::string containers_folder() {
  return environment_variable("XDG_CONFIG_HOME", home_directory() + "/.config") + "/containers";
}

std::string docker_folder() {
  return environment_variable("DOCKER_CONFIG", home_directory() + "/.docker");
}

std::vector<std::string> auth_files() {
  const std::string runtime = environment_variable("XDG_RUNTIME_DIR");
  return {environment_variable("REGISTRY_AUTH_FILE"),
          runtime.empty() ? fmt::format("/run/containers/{}/auth.json", getuid())
                          : runtime + "/containers/auth.json",
          containers_folder() + "/auth.json", docker_folder() + "/config.json"};
}

// HOST[/PATH]. Docker's keys may be URLs, whose path means nothing.
std::string normal_auth_key(std::string_view key) {
  const size_t scheme = key.find("://");
  if (scheme != std::string_view::npos) key.remove_prefix(scheme + 3);
  std::string host = lower_case(std::string(take_until(key, '/')));
  if (is_docker_hub(host)) host = "docker.io";
  return key.empty() || scheme != std::string_view::npos ? host : fmt::format("{}/{}", host, key);
}

JsonValue entry_for(const JsonValue& table, const std::string& key) {
  if (table[key].exists()) return table[key];
  for (const auto& [spelling, entry] : table.members()) {
    if (normal_auth_key(spelling) == key) return entry;
  }
  return table[key];
}

RegistryLogin login_in_entry(const JsonValue& entry, const std::string& path) {
  RegistryLogin login{entry["username"].text(), entry["password"].text(),
                      entry["identitytoken"].text(), entry["registrytoken"].text()};
  if (const std::string encoded = entry["auth"].text(); !encoded.empty()) {
    const std::string pair = from_base64(encoded).value_or("");
    const size_t colon = pair.find(':');
    if (colon == std::string::npos) {
      fail(ErrorCode::kInvalidArgument,
           "{} has an `auth` that is not USER:PASSWORD in base64; log in again", path);
    }
    login.user = pair.substr(0, colon);
    login.password = pair.substr(colon + 1);
  }
  if (!(login.password + login.identity_token + login.registry_token).empty()) login.source = path;
  return login;
}

// That of the longest start of `key`, which is HOST/PATH.
RegistryLogin login_in_auths(const JsonValue& auths, std::string key, const std::string& path) {
  for (;; key.resize(key.rfind('/'))) {
    RegistryLogin login = login_in_entry(entry_for(auths, key), path);
    if (!login.source.empty() || key.find('/') == std::string::npos) return login;
  }
}

RegistryLogin login_in_file(const std::string& path, const RemoteUrl& url,
                            const HttpSettings& settings) {
  const File file = File::try_open(path);
  const std::string text = file.is_open() ? decode_saved_text(file.read_to_end()) : "";
  if (text.find_first_not_of(" \t\n") == std::string::npos) return {};
  const JsonValue document = JsonValue::parse(text);
  if (!document.exists())
    fail(ErrorCode::kInvalidArgument, "{} is not JSON; mend or remove it", path);

  const std::string host = normal_auth_key(url.host);
  const std::string server = is_docker_hub(host) ? "https://index.docker.io/v1/" : host;
  if (const std::string helper = entry_for(document["credHelpers"], host).text(); !helper.empty())
    return ask_credential_helper(helper, server, settings);
  RegistryLogin written =
      login_in_auths(document["auths"], host + "/" + full_repository_name(url), path);
  const std::string store = document["credsStore"].text();
  if (store.empty()) return written;
  // Docker takes only the store's, and Podman only the written one.
  try {
    RegistryLogin stored = ask_credential_helper(store, server, settings);
    if (!stored.source.empty()) return stored;
  } catch (const Error& error) {
    if (written.source.empty() || error.code() == ErrorCode::kCancelled) throw;
  }
  return written;
}

}  // namespace

RegistryLogin find_registry_login(const RemoteUrl& url, const HttpSettings& settings) {
  for (const std::string& path : auth_files()) {
    RegistryLogin login = login_in_file(path, url, settings);
    if (!login.source.empty()) return login;
  }
  return {};
}

std::vector<std::string> registry_authorities(const std::string& host) {
  std::vector<std::string> files;
  for (const std::string& base : std::initializer_list<std::string>{
           containers_folder(), docker_folder(), "/etc/containers", "/etc/docker"}) {
    const std::string folder = fmt::format("{}/certs.d/{}", base, host);
    if (!File::try_open(folder, O_RDONLY | O_DIRECTORY).is_open()) continue;
    for (const std::string& name : list_directory(folder)) {
      if (name.ends_with(".crt")) files.push_back(join_path(folder, name));
    }
  }
  return files;
}

}  // namespace memimg
