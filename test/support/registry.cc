#include "test/support/registry.h"

#include <filesystem>

#include "images/crypto/primitives.h"
#include "images/util/environment.h"
#include "test/support/proxy.h"

namespace memimg::test {

NoRegistryLogins::NoRegistryLogins() {
  set("REGISTRY_AUTH_FILE", folder_ / "auth.json");
  set("XDG_RUNTIME_DIR", folder_ / "run");
  set("XDG_CONFIG_HOME", folder_ / "config");
  set("DOCKER_CONFIG", folder_ / "docker");
  set("PATH", folder_ / "bin" + ":" + environment_variable("PATH"));
}

std::string NoRegistryLogins::write(const std::string& name, std::string_view text) const {
  std::string path = folder_ / name;
  std::filesystem::create_directories(directory_of(path));
  write_file(path, text);
  std::filesystem::permissions(path, std::filesystem::perms::owner_all);
  return path;
}

void NoRegistryLogins::log_in(const std::string& host, const std::string& user,
                              const std::string& password) const {
  Json file;
  file["auths"][host]["auth"] = to_base64(user + ":" + password);
  write("auth.json", file.dump());
}

Registry::Registry(const RegistryOptions& options) {
  const Words settings = prepare(options);
  const std::string log = folder_ / "log";
  // Another program may take the port first.
  do {
    port_ = unused_port();
    write_file(log, "");
    Words command{"env"};
    command.insert(command.end(), settings.begin(), settings.end());
    command.insert(command.end(), {MEMIMG_SOURCE_DIR "/test/support/registry.sh", folder_.path(),
                                   std::to_string(port_)});
    server_.emplace(command);
    REQUIRE(eventually([&] {
      const std::string text = read_file(log);
      return contains(text, "listening on") || contains(text, "already in use");
    }));
  } while (!contains(read_file(log), "listening on"));
}

// Makes the files that `options` need, and returns the variables that name them.
Words Registry::prepare(const RegistryOptions& options) const {
  Words settings;
  if (!options.deletes) settings.emplace_back("REGISTRY_STORAGE_DELETE_ENABLED=false");
  if (options.password) {
    // From `htpasswd -nbBC 4`.
    write_file(folder_ / "htpasswd",
               "memimg:$2y$04$Dxd44tAPg8PFWEeZKHOLBeVYxXaMtU9WPM4h0YLnNNPLtytQMema6\n");
    settings.insert(settings.end(), {"REGISTRY_AUTH_HTPASSWD_REALM=test",
                                     "REGISTRY_AUTH_HTPASSWD_PATH=" + folder_ / "htpasswd"});
  }
  if (options.tls) {
    shell(
        "openssl req -x509 -newkey ed25519 -nodes -subj /CN=registry "
        "-addext subjectAltName=IP:127.0.0.1 -out \"$1\" -keyout \"$2\"",
        {certificate(), folder_ / "key.pem"});
    settings.insert(settings.end(), {"REGISTRY_HTTP_TLS_CERTIFICATE=" + certificate(),
                                     "REGISTRY_HTTP_TLS_KEY=" + folder_ / "key.pem"});
  }
  return settings;
}

std::string Registry::blob_path(const std::string& digest) const {
  return fmt::format("{}/docker/registry/v2/blobs/sha256/{}/{}/data", storage(),
                     digest.substr(7, 2), digest.substr(7));
}

}  // namespace memimg::test
