// An HTTP proxy on loopback that injects faults and logs requests. With no server behind it, it is
// a mock server. The benchmark compiles it too, so it uses neither Catch2 nor the library.
#pragma once

#include <atomic>
#include <chrono>
#include <cstdint>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

namespace memimg::test {

// By their names, in lower case.
using ProxyHeaders = std::map<std::string, std::string>;

struct ProxiedRequest {
  std::string method;
  std::string target;  // The path and any query.
  ProxyHeaders headers;
  std::string body;  // Only if its length is given, and is at most 64 KiB.
  // These grow as it goes on. Bytes include the headers.
  int status = 0;
  uint64_t request_bytes = 0;
  uint64_t response_bytes = 0;

  // Empty if it has none.
  std::string header(const std::string& name) const;
};

// What becomes of one request. By default it passes. Counts and offsets are in the body.
struct ProxyFault {
  std::chrono::milliseconds delay{0};
  bool hang = false;  // Reads it and never answers.

  // Unless it is 0, the proxy answers by itself.
  int status = 0;
  ProxyHeaders headers = {};  // Also put into a server's answer. An empty value removes one.
  std::string body = {};

  bool drop_range = false;
  std::optional<uint64_t> cut_request_after = {};
  std::optional<uint64_t> cut_response_after = {};  // With 0, not even the headers are sent.
  std::optional<uint64_t> shorten_to = {};          // With a Content-Length to match.
  std::optional<uint64_t> corrupt_at = {};
};

class Proxy {
 public:
  // Called for one request at a time, on the proxy's threads.
  using Rule = std::function<ProxyFault(const ProxiedRequest&)>;

  // It leaves the Host header alone. With port 0, what the rule does not answer is a 404.
  explicit Proxy(int server_port = 0, Rule rule = {});
  Proxy(const Proxy&) = delete;
  Proxy& operator=(const Proxy&) = delete;
  ~Proxy();

  int port() const;
  std::string host() const { return "127.0.0.1:" + std::to_string(port()); }
  std::string url() const { return "http://" + host(); }

  void set_rule(Rule rule);
  // In the order of their arrival.
  std::vector<ProxiedRequest> log() const;
  void clear_log();
  // How many it has accepted.
  size_t connections() const;

 private:
  struct State;
  std::unique_ptr<State> state_;
};

// One on loopback that nothing listened on a moment ago.
int unused_port();

}  // namespace memimg::test
