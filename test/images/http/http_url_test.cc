#include "images/http/http_url.h"

#include "test/support/harness.h"

namespace memimg::test {

TEST_CASE("a Location leads where a browser would go, and never to a login", "[http]") {
  const HttpUrl base = HttpUrl::parse("HTTPS://Host:443/v2/a/list?n=1").value();
  const auto resolved = [&](const char* reference) {
    const auto url = base.resolve(reference);
    return url ? url->text() : "none";
  };
  CHECK(base.without_query() == "https://host/v2/a/list");
  CHECK(resolved("/b?x=%2F#part") == "https://host/b?x=%2F");
  CHECK(resolved("b c") == "https://host/v2/a/b%20c");
  CHECK(resolved("?last=a:b") == "https://host/v2/a/list?last=a:b");
  CHECK(resolved("//other:5000") == "https://other:5000/");
  CHECK(resolved("http://[::1]:80?q") == "http://[::1]/?q");
  for (const char* bad : {"", "file:///a", "ftp://host/", "https://user:secret@host/", "https://",
                          "https://a\\b/", "https://host:x/", "https://host:99999/", "http://[a]/"})
    CHECK(resolved(bad) == "none");
}

TEST_CASE("only this machine's own names are loopback", "[http]") {
  for (const char* host : {"localhost", "LocalHost:1", "a.localhost", "127.1.2.3:5", "[::1]:5"})
    CHECK(is_loopback(host));
  for (const char* host : {"", "localhost.example", "127.0.0.1.example", "128.0.0.1", "[::2]"})
    CHECK(!is_loopback(host));
}

}  // namespace memimg::test
