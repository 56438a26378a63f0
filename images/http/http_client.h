// HTTP over libcurl, with the care that every request needs: timeouts, retries and safe redirects.
#pragma once

#include <chrono>
#include <functional>
#include <map>
#include <memory>

#include "images/runs/run_map.h"

namespace memimg {

struct HttpSettings {
  bool plain_http = false;                    // Allow it to hosts other than loopback.
  std::chrono::milliseconds timeout{30'000};  // How long a request may make no progress.
  // Asked during transfers and pauses, from any thread. True makes the request throw kCancelled.
  std::function<bool()> is_cancelled = {};
  // PEM files of authorities to trust besides the system's.
  std::vector<std::string> authorities = {};
};

// By their names, in lower case.
using HttpHeaders = std::map<std::string, std::string>;
// Takes bytes in their order, each once. What it throws ends the request, and is not retried.
using ByteSink = std::function<void(Bytes)>;

struct HttpRequest {
  std::string method;
  std::string url;  // Already escaped. It is sent as it is.
  HttpHeaders headers = {};
  const Backing* body = nullptr;
  uint64_t body_size = 0;
  // Adds credentials to the headers of each try. They go only to the scheme, host and port of
  // `url`, never after a redirect elsewhere.
  std::function<void(HttpHeaders&)> authorize = {};
  // Sends it once, for a caller that must begin again from an earlier request.
  bool is_repeatable = true;
};

struct HttpResponse {
  int status = 0;
  HttpHeaders headers;
  std::string body;

  bool ok() const { return status / 100 == 2; }
  // Empty if it has none.
  std::string header(const std::string& name) const;
};

// Keeps connections open between requests. Thread-safe: each request runs on its caller's thread.
//
// A cut connection, a timeout, a 408, a 429 and a 5xx are tried again a few times, with growing
// pauses, and then throw kIo. Any other status is the caller's to judge.
class HttpClient {
 public:
  explicit HttpClient(HttpSettings settings);
  HttpClient(const HttpClient&) = delete;
  HttpClient& operator=(const HttpClient&) = delete;
  ~HttpClient();

  const HttpSettings& settings() const;

  // For small answers: one of over 16 MiB throws kCorrupt.
  HttpResponse send(const HttpRequest& request) const;
  // Gives `sink` exactly `range` of something that has `size` bytes, even if the server ignores
  // ranges or the connection is cut on the way. Throws kCorrupt if it has another size. If the
  // response is not ok(), `sink` has got only a start of the range, perhaps nothing.
  HttpResponse get_range(const HttpRequest& request, Range range, uint64_t size,
                         const ByteSink& sink) const;

 private:
  struct State;
  std::unique_ptr<State> state_;
};

// All but letters, digits, "-._~" and those in `kept` become %XX.
std::string escape_for_url(std::string_view text, std::string_view kept = "");
// `host` may have a port.
bool is_loopback(std::string_view host);

}  // namespace memimg
