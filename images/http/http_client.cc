#include "images/http/http_client.h"

#include <mutex>
#include <random>
#include <thread>

#include "images/http/range_receiver.h"

namespace memimg {
namespace {

// Counts the failures of one request, and pauses between its tries.
class Backoff {
 public:
  explicit Backoff(const HttpSettings& settings) : settings_(settings) {}

  void renew() { spent_ = 0; }

  // Throws Unreachable if that was the last try.
  void pause_after(const PassingFailure& failure) {
    using std::chrono::milliseconds;
    const bool is_stalled = failure.kind == PassingFailure::Kind::kStalled;
    const milliseconds usual = settings_.first_pause * (1 << spent_);
    ++tries_;
    spent_ += is_stalled ? kCostOfStall : 1;
    if (spent_ >= kTries) {
      const std::string_view remedy =
          is_stalled ? describe(Remedy::kRaiseNetworkTimeout) : "check the server, and try again";
      throw Unreachable(
          {ErrorCode::kIo, fmt::format("{}, after {} tries; {}", failure.what(), tries_, remedy)});
    }
    // So that clients that failed together do not come back together.
    std::random_device random;
    const milliseconds jitter = usual * static_cast<int>(random() % 50) / 100;
    const milliseconds asked = std::min(failure.retry_after, kLongestRetryAfter);
    sleep(std::min(std::max(usual, asked) + jitter, settings_.timeout));
  }

 private:
  static constexpr int kTries = 7;
  static constexpr int kCostOfStall = 3;  // It has taken a whole timeout.
  static constexpr std::chrono::seconds kLongestRetryAfter{30};

  void sleep(std::chrono::milliseconds time) const {
    for (; time.count() > 0; time -= kCancelPeriod) {
      throw_if_cancelled(settings_);
      std::this_thread::sleep_for(std::min(time, kCancelPeriod));
    }
  }

  const HttpSettings& settings_;
  int tries_ = 0;
  int spent_ = 0;
};

HttpUrl url_of(const HttpRequest& request) {
  std::optional<HttpUrl> url = HttpUrl::parse(request.url);
  if (!url) {
    fail(ErrorCode::kInvalidArgument,
         "a server's address is not https://HOST[:PORT]/PATH, with no user or password");
  }
  return std::move(*url);
}

// Nothing if the response is no redirect that may be followed.
std::optional<HttpUrl> redirect_in(const HttpResponse& response, const Exchange& exchange) {
  const bool keeps_method = response.status == 307 || response.status == 308;
  const bool only_reads = exchange.method == "GET" || exchange.method == "HEAD";
  if (!keeps_method && !(only_reads && response.status >= 301 && response.status <= 303))
    return std::nullopt;
  std::optional<HttpUrl> next = exchange.url.resolve(response.header("location"));
  // A body may be a credential too.
  if (next && !only_reads && next->origin() != exchange.url.origin()) return std::nullopt;
  return next;
}

}  // namespace

struct HttpClient::State {
  explicit State(HttpSettings given)
      : settings(std::move(given)), transport(Transport::make(settings)) {}

  HttpResponse try_once(const HttpRequest& request, Receiver* receiver) {
    constexpr int kMostRedirects = 10;
    Exchange exchange{request.method, url_of(request),   request.headers,
                      request.body,   request.body_size, receiver};
    const bool began_on_loopback = is_loopback(exchange.url.host);
    require_safe(exchange.url, began_on_loopback);
    if (request.authorize) request.authorize(exchange.headers);
    HttpResponse response = request.may_fall_back && (settings.plain_http || began_on_loopback)
                                ? perform_in_either_scheme(exchange)
                                : transport->perform(exchange);
    bool is_elsewhere = false;
    for (int count = 0; auto next = redirect_in(response, exchange); ++count) {
      if (count == kMostRedirects) {
        fail(ErrorCode::kIo, "{} redirects without end; check the server",
             url_of(request).without_query());
      }
      require_safe(*next, began_on_loopback);
      is_elsewhere = is_elsewhere || next->origin() != exchange.url.origin();
      std::erase_if(exchange.headers, [&](const auto& header) {
        return is_elsewhere && header.first != "range" && header.first != "accept";
      });
      exchange.url = std::move(*next);
      response = transport->perform(exchange);
    }
    response.is_from_elsewhere = is_elsewhere;
    if (request.is_genuine && !request.is_genuine(response)) {
      throw PassingFailure(fmt::format("{}: a proxy or another kind of server answered {}",
                                       exchange.describe(), response.status));
    }
    return response;
  }

  void require_safe(const HttpUrl& url, bool began_on_loopback) const {
    if (url.is_secure || settings.plain_http || (began_on_loopback && is_loopback(url.host)))
      return;
    fail(ErrorCode::kPermission, "{} would be reached by plain HTTP, which is not safe; {}",
         url.host, describe(Remedy::kAllowPlainHttp));
  }

  // Leaves the scheme that was used in `exchange`.
  HttpResponse perform_in_either_scheme(Exchange& exchange) {
    const HttpUrl secure = exchange.url;
    const auto perform = [&](bool with_tls) {
      if (!with_tls) exchange.url = HttpUrl::parse("http://" + secure.host + secure.target).value();
      HttpResponse response = transport->perform(exchange);
      const std::lock_guard lock(mutex);
      speaks_tls.emplace(secure.host, with_tls);
      return response;
    };
    if (const std::optional<bool> known = known_to_speak_tls(secure.host)) return perform(*known);
    try {
      return perform(secure.is_secure);
    } catch (const NotTls&) {
      return perform(false);
    } catch (const PassingFailure& failure) {
      // Without a port, plain HTTP is at another one.
      if (failure.kind != PassingFailure::Kind::kUnreachable || secure.has_port()) throw;
      return perform(false);
    }
  }

  std::optional<bool> known_to_speak_tls(const std::string& host) {
    const std::lock_guard lock(mutex);
    const auto found = speaks_tls.find(host);
    return found == speaks_tls.end() ? std::nullopt : std::optional(found->second);
  }

  const HttpSettings settings;
  const std::unique_ptr<Transport> transport;
  std::mutex mutex;
  std::map<std::string, bool> speaks_tls;  // By host.
};

bool HttpResponse::is_web_page() const {
  return status == 200 && header("content-type").starts_with("text/html") &&
         header("content-length") != "0";
}

std::string HttpResponse::header(const std::string& name) const {
  const auto found = headers.find(name);
  return found == headers.end() ? "" : found->second;
}

HttpClient::HttpClient(HttpSettings settings)
    : state_(std::make_unique<State>(std::move(settings))) {}

HttpClient::~HttpClient() = default;

const HttpSettings& HttpClient::settings() const { return state_->settings; }

HttpResponse HttpClient::send(const HttpRequest& request) const {
  if (!request.is_repeatable) return state_->try_once(request, nullptr);
  HttpResponse response;
  retry([&] { response = state_->try_once(request, nullptr); });
  return response;
}

HttpResponse HttpClient::get_range(const HttpRequest& request, Range range, uint64_t size,
                                   const ByteSink& sink) const {
  const std::string name = url_of(request).without_query();
  RangeReceiver receiver(name, range, size, sink);
  HttpResponse response{200, {}, {}};
  // One replica of a server may lack what the others have.
  int second_opinions = 2;
  for (Backoff backoff(settings()); receiver.lacking() > 0;) {
    const uint64_t lacked = receiver.lacking();
    HttpRequest rest = request;
    receiver.add_range_to(rest.headers);
    try {
      response = state_->try_once(rest, &receiver);
      if (response.status == 416) receiver.fail_size("fewer");
      if (response.status == 404 && second_opinions-- > 0) continue;
      if (!response.ok()) break;
      if (receiver.lacking() == lacked)
        throw PassingFailure(fmt::format("GET {}: the answer ends too soon", name));
    } catch (const PassingFailure& failure) {
      if (receiver.lacking() == lacked) backoff.pause_after(failure);
    }
    if (receiver.lacking() < lacked) backoff.renew();
  }
  return response;
}

void HttpClient::retry(const std::function<void()>& requests) const {
  for (Backoff backoff(settings());;) {
    try {
      return requests();
    } catch (const PassingFailure& failure) {
      backoff.pause_after(failure);
    }
  }
}

}  // namespace memimg
