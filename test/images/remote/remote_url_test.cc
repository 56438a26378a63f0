#include "images/remote/remote_url.h"

#include "test/support/harness.h"

namespace memimg::test {
namespace {

TEST_CASE("A URL is cut into its host, repository and name", "[remote]") {
  const std::string digest = "sha256:" + std::string(64, 'a');
  const auto [text, host, repository, name] =
      GENERATE_COPY(table<std::string, std::string, std::string, std::string>({
          {"oci://r.example:5000/a/b:V1.0", "r.example:5000", "a/b", "V1.0"},
          {"DOCKER://R.example/a", "r.example", "a", ""},
          {"oci://[::1]:5000/a/", "[::1]:5000", "a", ""},
          {"oci://r:1/a:1@" + digest, "r:1", "a", digest},
          {"s3://b/p q/r/me@x", "b", "p q/r", "me@x"},
          {"s3://b/n", "b", "", "n"},
          {"s3://b/p/", "b", "p", ""},
          {"s3://b", "b", "", ""},
      }));
  REQUIRE(is_url(text));
  const RemoteUrl url = RemoteUrl::parse(text);
  CHECK(Words{url.host, url.repository, url.name} == Words{host, repository, name});
  CHECK(RemoteUrl::parse(url.text()) == url);
}

TEST_CASE("A URL that is not well formed is refused, and a password is not repeated", "[remote]") {
  const std::string text =
      GENERATE("oci://", "oci://host", "oci://host/Upper:1", "oci://host/a:", "oci://host/a/../b:1",
               "oci://host/a:b/c", "oci://host/a@sha256:12", "oci://host?x/a", "s3:///a",
               "s3://b/a//c", "s3://b/a/..", "oci://me:hunter2@host/a:1", "s3://id:hunter2/x@b/n",
               "https://host/a?key=hunter2", "ck/1");
  CHECK_FALSE(contains(check_throws(ErrorCode::kInvalidArgument, [&] { RemoteUrl::parse(text); }),
                       "hunter2"));
}

}  // namespace
}  // namespace memimg::test
