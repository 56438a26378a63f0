#include "test/support/bucket.h"

#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <random>

#include "images/util/environment.h"
#include "images/util/text.h"
#include "test/support/proxy.h"

namespace memimg::test {
namespace {

// NOLINTBEGIN(concurrency-mt-unsafe): tests set variables while no other thread reads them.
void put_variable(const std::string& name, const std::string& value) {
  value.empty() ? unsetenv(name.c_str()) : setenv(name.c_str(), value.c_str(), 1);
}
// NOLINTEND(concurrency-mt-unsafe)

class OwnRadosgw {
 public:
  OwnRadosgw() : endpoint_(script_.receive_line()) {
    if (endpoint_.empty()) FAIL(script_.wait().err);
  }
  OwnRadosgw(const OwnRadosgw&) = delete;
  OwnRadosgw& operator=(const OwnRadosgw&) = delete;
  // Lets it remove its files.
  ~OwnRadosgw() {
    siginfo_t ended{};
    kill(script_.pid(), SIGTERM);
    waitid(P_PID, script_.pid(), &ended, WEXITED | WNOWAIT);
  }

  const std::string& endpoint() const { return endpoint_; }

 private:
  Child script_{{MEMIMG_SOURCE_DIR "/test/support/radosgw.sh"}};
  std::string endpoint_;
};

int radosgw_port() {
  std::string endpoint = environment_variable("MEMIMG_TEST_S3");
  if (endpoint.empty()) {
    static const OwnRadosgw own;
    endpoint = own.endpoint();
  }
  return std::stoi(endpoint.substr(endpoint.rfind(':') + 1));
}

// It is told not to look for updates, and keeps its settings with its objects.
class OwnMinio {
 public:
  OwnMinio() {
    // Another program may take the port first.
    for (int tries = 0; tries < 5 && !start(); ++tries) {
    }
    REQUIRE(is_ready());
  }

  int port() const { return port_; }

 private:
  bool start() {
    port_ = unused_port();
    server_.emplace(Words{"env", "HOME=" + home_.path(), "MINIO_UPDATE=off", "MINIO_BROWSER=off",
                          std::string("MINIO_ROOT_USER=") + Bucket::kKeyId,
                          std::string("MINIO_ROOT_PASSWORD=") + Bucket::kSecret, "setpriv",
                          "--pdeathsig", "KILL", "minio", "server", "--quiet", "--address",
                          fmt::format("127.0.0.1:{}", port_), home_ / "objects"});
    const auto has_ended = [pid = server_->pid()] {
      siginfo_t ended{};
      return waitid(P_PID, pid, &ended, WEXITED | WNOWAIT | WNOHANG) != 0 || ended.si_pid != 0;
    };
    return eventually([&] { return has_ended() || is_ready(); }) && !has_ended();
  }

  bool is_ready() const {
    return run({"curl", "-qsf", "--max-time", "10", "--noproxy", "*",
                fmt::format("http://127.0.0.1:{}/minio/health/cluster", port_)})
               .status == 0;
  }

  Scratch home_;
  int port_ = 0;
  std::optional<Child> server_;
};

int minio_port() {
  static const OwnMinio own;
  return own.port();
}

Words signed_curl(const Words& arguments) {
  Words command{"curl",
                "-qsS",
                "--fail-with-body",
                "--max-time",
                "120",
                "--noproxy",
                "*",
                "--aws-sigv4",
                "aws:amz:us-east-1:s3",
                "--user",
                fmt::format("{}:{}", Bucket::kKeyId, Bucket::kSecret),
                "--header",
                "x-amz-content-sha256: UNSIGNED-PAYLOAD"};
  command.insert(command.end(), arguments.begin(), arguments.end());
  return command;
}

std::string percent_encoded(const std::string& text, std::string_view kept) {
  std::string encoded;
  for (const char letter : text) {
    const bool is_plain = isalnum(static_cast<unsigned char>(letter)) != 0 ||
                          contains("-._~", {&letter, 1}) || contains(kept, {&letter, 1});
    encoded += is_plain ? std::string(1, letter)
                        : fmt::format("%{:02X}", static_cast<unsigned char>(letter));
  }
  return encoded;
}

std::string percent_decoded(std::string_view text) {
  std::string decoded(take_until(text, '%'));
  while (!text.empty()) {
    const std::string part(take_until(text, '%'));
    decoded += static_cast<char>(std::stoi(part.substr(0, 2), nullptr, 16)) + part.substr(2);
  }
  return decoded;
}

}  // namespace

ScopedVariables::ScopedVariables(const std::map<std::string, std::string>& values) {
  for (const auto& [name, value] : values) set(name, value);
}

ScopedVariables::~ScopedVariables() {
  for (const auto& [name, value] : before_) put_variable(name, value);
}

void ScopedVariables::set(const std::string& name, const std::string& value) {
  before_.emplace(name, environment_variable(name));
  put_variable(name, value);
}

NoAwsSettings::NoAwsSettings() {
  Words names;
  for (char** entry = environ; *entry != nullptr; ++entry) {
    std::string_view rest = *entry;
    if (rest.starts_with("AWS_")) names.emplace_back(take_until(rest, '='));
  }
  for (const std::string& name : names) set(name, "");
  set("AWS_CONFIG_FILE", folder_ / "config");
  set("AWS_SHARED_CREDENTIALS_FILE", folder_ / "credentials");
  set("AWS_ENDPOINT_URL", "nowhere");
}

Bucket::Bucket(Server server) : port_(server == Server::kMinio ? minio_port() : radosgw_port()) {
  std::random_device random;
  name_ = fmt::format("test-{:08x}{:08x}", random(), random());
  output_of(signed_curl({"--request", "PUT", address_of("")}));
  settings_.set("AWS_ACCESS_KEY_ID", kKeyId);
  settings_.set("AWS_SECRET_ACCESS_KEY", kSecret);
  reach_through(port_);
}

// A shared server keeps its objects in memory.
Bucket::~Bucket() {
  Words arguments{"--parallel", "--parallel-max", "8", "--request", "DELETE"};
  try {
    const Words left = keys();
    for (const std::string& key : left) arguments.push_back(address_of(key));
    if (!left.empty()) run(signed_curl(arguments));
  } catch (...) {
    // That has failed the test already.
  }
}

void Bucket::reach_through(int port) {
  settings_.set("AWS_ENDPOINT_URL", fmt::format("http://127.0.0.1:{}", port));
}

std::string Bucket::address_of(const std::string& key) const {
  return fmt::format("http://127.0.0.1:{}/{}/{}", port_, name_, percent_encoded(key, "/"));
}

Words Bucket::keys(const std::string& prefix) const {
  Words keys;
  for (bool has_more = true; has_more;) {
    // curl signs a query correctly only if it is sorted.
    const std::string page = output_of(signed_curl({fmt::format(
        "{}?encoding-type=url&marker={}&prefix={}", address_of(""),
        percent_encoded(keys.empty() ? "" : keys.back(), ""), percent_encoded(prefix, ""))}));
    for (const std::string& key : matches(page, "<Key>([^<]*)</Key>"))
      keys.push_back(percent_decoded(key));
    has_more = contains(page, "<IsTruncated>true<");
  }
  return keys;
}

std::string Bucket::get(const std::string& key) const {
  return output_of(signed_curl({address_of(key)}));
}

void Bucket::put(const std::string& key, std::string_view bytes, const Words& headers) const {
  const Scratch scratch;
  write_file(scratch / "body", bytes);
  Words arguments{"--upload-file", scratch / "body", address_of(key)};
  for (const std::string& header : headers) arguments.insert(arguments.end(), {"--header", header});
  output_of(signed_curl(arguments));
}

void Bucket::put_numbered(const std::string& start, int count) const {
  output_of(signed_curl({"--parallel", "--parallel-max", "8", "--request", "PUT", "--data", "x",
                         fmt::format("{}[1-{}]", address_of(start), count)}));
}

void Bucket::remove(const std::string& key) const {
  output_of(signed_curl({"--request", "DELETE", address_of(key)}));
}

}  // namespace memimg::test
