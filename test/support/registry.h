// A real docker-registry on loopback. A test NEEDS("docker-registry") first.
#pragma once

#include "test/support/bucket.h"

namespace memimg::test {

// Hides the user's own logins: each auth file is then a scratch one, and none exists.
class NoRegistryLogins : public ScopedVariables {
 public:
  NoRegistryLogins();

  // "auth.json" is $REGISTRY_AUTH_FILE. The folders "run", "config" and "docker" are
  // $XDG_RUNTIME_DIR, $XDG_CONFIG_HOME and $DOCKER_CONFIG, and "bin" is on $PATH.
  std::string write(const std::string& name, std::string_view text) const;
  void log_in(const std::string& host, const std::string& user, const std::string& password) const;

 private:
  Scratch folder_;
};

struct RegistryOptions {
  bool password = false;  // It takes only kUser with kPassword.
  bool tls = false;       // With certificate(), which nothing trusts.
  bool deletes = true;
};

class Registry {
 public:
  static constexpr const char* kUser = "memimg";
  static constexpr const char* kPassword = "open:sesame";

  explicit Registry(const RegistryOptions& options = {});

  int port() const { return port_; }
  std::string host() const { return fmt::format("127.0.0.1:{}", port_); }
  // oci://HOST/PATH
  std::string url(const std::string& path) const { return "oci://" + host() + "/" + path; }
  std::string storage() const { return folder_ / "storage"; }
  // For `docker-registry garbage-collect`.
  std::string config() const { return folder_ / "config.yml"; }
  std::string certificate() const { return folder_ / "certificate.pem"; }
  // Where it keeps the bytes of "sha256:HEX".
  std::string blob_path(const std::string& digest) const;

 private:
  Words prepare(const RegistryOptions& options) const;

  Scratch folder_;
  int port_ = 0;
  std::optional<Child> server_;
};

}  // namespace memimg::test
