#include "images/http/http_client.h"

#include <future>

#include "images/runs/backings.h"
#include "images/util/text.h"
#include "test/support/harness.h"
#include "test/support/proxy.h"

namespace memimg::test {
namespace {

using namespace std::chrono_literals;

const HttpSettings kHastyHttp{.first_pause = 1ms};

// A server of one blob that honours ranges, with a proxy before it.
struct ServedBlob {
  static std::string numbers() {
    std::string text;
    for (int i = 0; text.size() < 300'000; ++i) text += std::to_string(i);
    return text.substr(0, 300'000);
  }

  ProxyFault answer(const ProxiedRequest& request) const {
    const std::string range = request.header("range");
    if (range.empty()) return {.status = 200, .body = bytes};
    const size_t first = std::stoul(range.substr(range.find('=') + 1));
    const size_t last = std::min(std::stoul(range.substr(range.find('-') + 1)) + 1, bytes.size());
    if (first >= bytes.size()) return {.status = 416};
    return {.status = 206,
            .headers = {{"content-range",
                         fmt::format("bytes {}-{}/{}", first, last - 1, bytes.size())}},
            .body = bytes.substr(first, last - first)};
  }

  std::string read(uint64_t start, uint64_t size, uint64_t whole = 300'000) const {
    std::string got;
    client.get_range({"GET", proxy.url() + "/blob"}, Range::of(Address(start), size), whole,
                     [&](Bytes piece) { got += text_of(piece); });
    return got;
  }

  void always(const ProxyFault& fault) {
    proxy.set_rule([=](const auto&) { return fault; });
  }

  const std::string bytes = numbers();
  Proxy server{0, [this](const auto& request) { return answer(request); }};
  Proxy proxy{server.port()};
  HttpClient client{kHastyHttp};
};

Proxy::Rule redirecting_to(const std::string& location) {
  return [=](const auto&) {
    return ProxyFault{.status = 307, .headers = {{"location", location}}};
  };
}

}  // namespace

TEST_CASE("requests go as they are given, on one connection", "[http]") {
  const Proxy server(0, [](const ProxiedRequest& request) {
    return ProxyFault{.status = 201, .headers = {{"x-method", request.method}}, .body = "done"};
  });
  const HttpClient client({});
  const StringBacking body(std::string(2 * kMiB, 'x'));
  for (const std::string method : {"PUT", "HEAD", "POST", "GET", "DELETE"}) {
    const HttpResponse response = client.send({method,
                                               server.url() + "/a/../b//c%2Fd?e",
                                               {{"x-a", "b"}},
                                               method == "PUT" ? &body : nullptr,
                                               method == "PUT" ? 2 * kMiB : 0});
    CHECK(response.header("x-method") == method);
    CHECK(response.body == (method == "HEAD" ? "" : "done"));
  }
  const auto log = server.log();
  CHECK(log[0].target == "/a/../b//c%2Fd?e");
  CHECK(log[0].request_bytes > 2 * kMiB);
  CHECK(log[0].header("expect").empty());
  CHECK(log[2].header("content-length") == "0");
  CHECK(log[4].header("x-a") == "b");
  CHECK(server.connections() == 1);
  check_throws(ErrorCode::kInvalidArgument, [&] {
    client.send({"GET", server.url(), {{"x-a", "b\r\nx-c: d"}}});
  });
}

TEST_CASE("a failure that may pass is tried again, but not for ever", "[http]") {
  const ProxyFault fault =
      GENERATE(ProxyFault{.status = 503}, ProxyFault{.status = 429}, ProxyFault{.status = 408},
               ProxyFault{.cut_request_after = 10},
               ProxyFault{.status = 200, .body = "long", .cut_response_after = 2});
  int faults = 3;
  Proxy server(0, [&](const auto&) { return faults-- > 0 ? fault : ProxyFault{.status = 200}; });
  const HttpClient client(kHastyHttp);
  const StringBacking body("the whole of the body");
  HttpRequest request{"PUT", server.url() + "/a?secret", {}, &body, 21};
  CHECK(client.send(request).ok());
  CHECK(server.log().back().body == "the whole of the body");

  faults = INT_MAX;
  const std::string message = check_throws(ErrorCode::kIo, [&] { client.send(request); });
  CHECK(contains(message, "after 7 tries"));
  CHECK(!contains(message, "secret"));
  server.clear_log();
  request.is_repeatable = false;
  check_throws(ErrorCode::kIo, [&] { client.send(request); });
  CHECK(server.log().size() == 1);
}

TEST_CASE("a pause lasts as long as the server asks, within the timeout", "[http]") {
  bool is_first = true;
  const Proxy server(0, [&](const auto&) {
    return ProxyFault{.status = std::exchange(is_first, false) ? 429 : 200,
                      .headers = {{"retry-after", "86400"}}};
  });
  const auto start = std::chrono::steady_clock::now();
  CHECK(HttpClient({.timeout = 500ms, .first_pause = 1ms}).send({"GET", server.url()}).ok());
  CHECK(std::chrono::steady_clock::now() - start >= 500ms);
}

TEST_CASE("a silent or dead server is an error, and a wait can be cancelled", "[http]") {
  Proxy server(0, [](const auto&) { return ProxyFault{.hang = true}; });
  const HttpRequest request{"GET", server.url()};
  const HttpClient impatient({.timeout = 40ms, .first_pause = 1ms});
  CHECK(contains(check_throws(ErrorCode::kIo, [&] { impatient.send(request); }), "no progress"));
  const std::string dead = Proxy().url();
  CHECK(contains(check_throws(ErrorCode::kIo,
                              [&] {
                                HttpClient(kHastyHttp).send({"GET", dead});
                              }),
                 "refused"));

  int asked = 0;
  const HttpClient client(
      {.timeout = 1h, .is_cancelled = [&] { return ++asked % 4 == 0; }, .first_pause = 1h});
  check_throws(ErrorCode::kCancelled, [&] { client.send(request); });
  check_throws(ErrorCode::kCancelled, [&] { client.send({"GET", dead}); });
}

TEST_CASE("a range comes out right whatever happens on the way", "[http]") {
  ServedBlob blob;
  blob.always(GENERATE(ProxyFault{}, ProxyFault{.drop_range = true},
                       ProxyFault{.cut_response_after = 9000}, ProxyFault{.shorten_to = 9000},
                       ProxyFault{.headers = {{"content-encoding", "identity"}}}));
  for (const auto& [start, size] : {std::pair(0, 300'000), {70'001, 100'000}, {299'999, 1}, {5, 0}})
    CHECK(compare(blob.read(start, size), blob.bytes.substr(start, size)) == "same");
}

TEST_CASE("a range of something that the server compresses is taken from the whole", "[http]") {
  ServedBlob blob;
  const Scratch scratch;
  write_file(scratch / "blob", blob.bytes);
  const std::string packed = output_of({"gzip", "-c", scratch / "blob"});
  blob.proxy.set_rule([&](const ProxiedRequest& request) {
    return ProxyFault{.status = request.header("range").empty() ? 200 : 206,
                      .headers = {{"content-encoding", "gzip"}},
                      .body = packed};
  });
  CHECK(blob.read(200'000, 50) == blob.bytes.substr(200'000, 50));
}

TEST_CASE("a range that cannot be right is an error", "[http]") {
  ServedBlob blob;
  check_throws(ErrorCode::kCorrupt, [&] { blob.read(0, 10, 299'999); });
  check_throws(ErrorCode::kCorrupt, [&] { blob.read(300'000, 10, 400'000); });
  check_throws(ErrorCode::kBusy, [&] {
    blob.client.get_range({"GET", blob.proxy.url()}, Range::of(Address(0), 9), 300'000,
                          [](Bytes) { fail(ErrorCode::kBusy, "the sink's own"); });
  });
  CHECK(blob.proxy.log().size() == 3);
  for (const auto& [fault, code] :
       {std::pair(ProxyFault{.drop_range = true, .shorten_to = 5000}, ErrorCode::kCorrupt),
        {{.headers = {{"content-range", "bytes 100-101/300000"}}}, ErrorCode::kCorrupt},
        {{.headers = {{"content-range", "bytes 101-110/300000"}}}, ErrorCode::kIo},
        {{.headers = {{"content-range", ""}}}, ErrorCode::kIo},
        {{.drop_range = true, .cut_response_after = 50}, ErrorCode::kIo},
        {{.shorten_to = 0}, ErrorCode::kIo}}) {
    blob.always(fault);
    check_throws(code, [&] { blob.read(100, 10); });
  }
  blob.always({.status = 200, .body = std::string(17 * kMiB, ' ')});
  check_throws(ErrorCode::kCorrupt, [&] { blob.client.send({"GET", blob.proxy.url()}); });
}

TEST_CASE("credentials follow a redirect only within their server", "[http]") {
  Proxy other(0, [](const auto&) { return ProxyFault{.status = 200}; });
  Proxy server(0, [&](const ProxiedRequest& request) {
    return redirecting_to(request.target == "/" ? "moved" : other.url() + "/a?secret")(request);
  });
  const HttpClient client(kHastyHttp);
  HttpRequest request{"GET", server.url(), {{"x-token", "secret"}, {"accept", "a/b"}}};
  request.authorize = [](HttpHeaders& headers) { headers["authorization"] = "secret"; };
  CHECK(client.send(request).is_from_elsewhere);
  CHECK(server.log().at(1).header("authorization") == "secret");
  CHECK(other.log().at(0).header("accept") == "a/b");
  CHECK(other.log().at(0).header("authorization").empty());
  CHECK(other.log().at(0).header("x-token").empty());
  CHECK(client.send({"POST", server.url()}).status == 307);
  CHECK(other.log().size() == 1);

  other.set_rule([](const auto&) { return ProxyFault{.status = 500}; });
  CHECK(!contains(check_throws(ErrorCode::kIo, [&] { client.send(request); }), "secret"));
  server.set_rule(redirecting_to("/again"));
  CHECK(contains(check_throws(ErrorCode::kIo, [&] { client.send(request); }), "without end"));
}

TEST_CASE("many threads share a client and its connections", "[http][threads]") {
  const ServedBlob blob;
  std::vector<std::future<bool>> readers;
  for (size_t i = 0; i < 32; ++i) {
    readers.push_back(std::async(std::launch::async, [&blob, i] {
      return std::ranges::all_of(std::array{1, 20, 300, 40'000}, [&](size_t size) {
        return blob.read(i, size) == blob.bytes.substr(i, size);
      });
    }));
  }
  for (auto& reader : readers) CHECK(reader.get());
  CHECK(blob.proxy.connections() <= 32);
}

}  // namespace memimg::test
