#include "tools/bench/servers.h"

#include <fmt/core.h>

#include <filesystem>

#include "tools/bench/suite.h"

namespace memimg::bench {
namespace {

constexpr const char* kServerScripts = MEMIMG_SOURCE_DIR "/test/support/";

void set_variable(const char* name, const std::string& value) {
  setenv(name, value.c_str(), 1);  // NOLINT(concurrency-mt-unsafe): no other thread reads any.
}

}  // namespace

Server::Server(Kind kind) : kind_(kind), port_(start()), proxy_(port_) {}

int Server::start() {
  for (const char* program : {"docker-registry", "radosgw", "skopeo", "age-keygen", "curl"}) {
    if (!is_installed(program)) throw Skipped(fmt::format("install {}", program));
  }
  set_variable("XDG_CACHE_HOME", std::filesystem::absolute("cache"));
  if (kind_ == Kind::kRegistry) {
    const int port = test::unused_port();
    process_.emplace(Words{std::string(kServerScripts) + "registry.sh",
                           std::filesystem::absolute("registry"), std::to_string(port)});
    run({"curl", "-s", "--noproxy", "*", "--retry", "30", "--retry-connrefused",
         fmt::format("http://127.0.0.1:{}/v2/", port)});
    return port;
  }
  const std::string endpoint =
      process_.emplace(Words{std::string(kServerScripts) + "radosgw.sh"}).read_line();
  const int port = std::stoi(endpoint.substr(endpoint.rfind(':') + 1));
  set_variable("AWS_ACCESS_KEY_ID", "memimg");
  set_variable("AWS_SECRET_ACCESS_KEY", "memimg/secret+key");
  run({"curl", "-sf", "--noproxy", "*", "-X", "PUT", "--aws-sigv4", "aws:amz:us-east-1:s3", "-u",
       "memimg:memimg/secret+key", "-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD",
       fmt::format("http://127.0.0.1:{}/bench", port)});
  return port;
}

std::string Server::url_at(int port, const std::string& name) const {
  if (kind_ == Kind::kRegistry) return fmt::format("docker://127.0.0.1:{}/app:{}", port, name);
  set_variable("AWS_ENDPOINT_URL_S3", fmt::format("http://127.0.0.1:{}", port));
  return "s3://bench/app/" + name;
}

std::string Server::proxied_url(const std::string& name, std::chrono::milliseconds delay) {
  proxy_.set_rule(
      [delay](const test::ProxiedRequest& /*request*/) { return test::ProxyFault{delay}; });
  proxy_.clear_log();
  return url_at(proxy_.port(), name);
}

Readings Server::traffic() const {
  Readings sums;
  for (const test::ProxiedRequest& request : proxy_.log()) {
    sums["sent"] += static_cast<double>(request.request_bytes) / (1 << 20);
    sums["fetched"] += static_cast<double>(request.response_bytes) / (1 << 20);
    ++sums["requests"];
  }
  return sums;
}

void Server::clear() const { remove_all({"registry/storage/docker", "cache"}); }

std::string make_age_key() {
  run({"age-keygen", "-o", "key.txt"});
  return first_line({"age-keygen", "-y", "key.txt"});
}

}  // namespace memimg::bench
