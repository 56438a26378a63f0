// HTTP over libcurl, with the care that every request needs: timeouts, retries and safe redirects.
#pragma once

#include <chrono>
#include <functional>
#include <map>
#include <memory>

#include "images/http/http_url.h"
#include "images/runs/run_map.h"

namespace memimg {

struct HttpSettings {
  bool plain_http = false;                    // Allow it to hosts other than loopback.
  std::chrono::milliseconds timeout{30'000};  // How long a request may make no progress.
  // Asked during transfers and pauses, from any thread. True makes the request throw kCancelled.
  std::function<bool()> is_cancelled = {};
  // PEM files of authorities to trust besides the system's.
  std::vector<std::string> authorities = {};
  // Before the second try. Each later pause is twice as long, but never longer than `timeout`.
  std::chrono::milliseconds first_pause{100};
};

// By their names, in lower case.
using HttpHeaders = std::map<std::string, std::string>;
// Takes bytes in their order, each once. What it throws ends the request, and is not retried.
using ByteSink = std::function<void(Bytes)>;

struct HttpResponse;

struct HttpRequest {
  std::string method;
  std::string url;  // Already escaped. It is sent as it is.
  HttpHeaders headers = {};
  const Backing* body = nullptr;
  uint64_t body_size = 0;
  // Adds credentials to the headers of each try. They go only to the scheme, host and port of
  // `url`, never after a redirect elsewhere.
  std::function<void(HttpHeaders&)> authorize = {};
  // False sends it once, for a caller that must begin again from an earlier request: see retry().
  bool is_repeatable = true;
  // For an https URL: use plain HTTP if that is allowed and the server has never spoken TLS.
  bool may_fall_back = false;
  // Tells the server's own answers from those of a proxy that has lost it, such as a bare 404.
  // The proxy's are tried again, as a 503 is.
  std::function<bool(const HttpResponse&)> is_genuine = {};
};

struct HttpResponse {
  int status = 0;
  HttpHeaders headers;
  std::string body;
  HttpUrl url = {};                // Of whoever answered, after any redirects.
  bool is_from_elsewhere = false;  // A redirect led to another scheme, host or port.

  bool ok() const { return status / 100 == 2; }
  // Whether it is a 200 with HTML, which is how a proxy shows a notice or a login form.
  bool is_web_page() const;
  // Empty if it has none.
  std::string header(const std::string& name) const;
};

// Keeps connections open between requests. Thread-safe: each request runs on its caller's thread.
//
// A cut connection, a timeout, a 408, a 429 and a 5xx other than 501 are tried again a few times,
// with growing pauses, and then throw Unreachable. Any other status is the caller's to judge. GET
// and HEAD follow any redirect; other methods only a 307 or 308 within the same server.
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
  // Runs `requests` again, with the usual pauses, when one of them that is not repeatable fails in
  // a way that may pass.
  void retry(const std::function<void()>& requests) const;

 private:
  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace memimg
