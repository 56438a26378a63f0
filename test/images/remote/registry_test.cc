#include "test/support/registry.h"

#include "images/remote/repository.h"
#include "images/runs/backings.h"
#include "test/images/remote/registry_fixture.h"

namespace memimg::test {

TEST_CASE("skopeo mirrors what a registry was given, and it reads back", "[remote][registry]") {
  NEEDS("docker-registry", "skopeo");
  const NoRegistryLogins logins;
  const Registry registry;
  const SmallArtifact artifact;
  const auto repository = registry_at(registry.host(), "a/b");
  CHECK(repository->is_on_this_machine());
  CHECK(repository->names().empty());
  CHECK(!repository->manifest("1"));
  CHECK(!repository->has_blob(artifact.layer));
  check_throws(ErrorCode::kNotFound, [&] { artifact.read_from(*repository); });
  CHECK(repository->publish({"1"}, artifact.manifest, "") == artifact.manifest.blobs());
  check_throws(ErrorCode::kCorrupt, [&] {
    repository->put_blob(artifact.layer, StringBacking(std::string(artifact.layer.size, 'x')));
  });
  artifact.push_to(*repository, {"1", "latest"});
  CHECK(repository->names() == Words{"1", "latest"});
  CHECK(repository->has_blob(artifact.layer));
  CHECK(!repository->has_blob({"", artifact.layer.digest, 1}));
  check_throws(ErrorCode::kInvalidArgument,
               [&] { repository->publish({artifact.layer.digest}, artifact.manifest, ""); });

  const Proxy proxy(registry.port());
  output_of({"skopeo", "--insecure-policy", "copy", "--src-tls-verify=false",
             "--dest-tls-verify=false", "docker://" + registry.host() + "/a/b:1",
             "docker://" + proxy.host() + "/mirror:1"});
  const auto mirror = registry_at(registry.host(), "mirror");
  const ManifestText text = artifact.manifest.text();
  CHECK(mirror->manifest("1").value().bytes == text.bytes);
  CHECK(mirror->manifest(text.digest()).value().media_type == text.media_type);
  CHECK(artifact.read_from(*mirror) == "same");

  repository->remove({{"1", artifact.layer.digest}, {"absent", text.digest()}});
  CHECK(repository->names().size() == 2);
  repository->remove({{"1", text.digest()}});
  CHECK(repository->names().empty());
}

TEST_CASE("a registry's own 404 needs no body", "[remote][registry]") {
  const Proxy server(0, [](const ProxiedRequest& /*request*/) {
    return ProxyFault{.status = 404,
                      .headers = {{"docker-distribution-api-version", "registry/2.0"}}};
  });
  CHECK(!registry_at(server.host(), "a")->manifest("1"));
}

TEST_CASE("a registry lends blobs between its repositories", "[remote][registry]") {
  NEEDS("docker-registry");
  const Registry registry({.deletes = false});
  Proxy proxy(registry.port());
  const SmallArtifact artifact;
  const auto lender = registry_at(proxy.host(), "lender");
  const auto borrower = registry_at(proxy.host(), "borrower");
  CHECK(!borrower->borrow_blob(artifact.layer, lender->url()));
  borrower->put_blob(artifact.manifest.config, StringBacking("{}"));
  CHECK(proxy.log().size() == 2);
  artifact.push_to(*lender, {"1"});
  CHECK(!borrower->borrow_blob(artifact.layer, RemoteUrl::parse(registry.url("lender"))));
  CHECK(borrower->borrow_blob(artifact.layer, lender->url()));
  CHECK(artifact.read_from(*borrower) == "same");
  CHECK(contains(check_throws(ErrorCode::kUnsupported,
                              [&] {
                                lender->remove({{"1", artifact.manifest.text().digest()}});
                              }),
                 "405 UNSUPPORTED"));
}

TEST_CASE("a fault at any request to a registry changes nothing", "[remote][registry]") {
  NEEDS("docker-registry");
  const Registry registry;
  const SmallArtifact artifact;
  Proxy proxy(registry.port());
  int round = 0;
  for (const ProxyFault& fault :
       {ProxyFault{.status = 503}, {.cut_request_after = 100}, {.cut_response_after = 0}}) {
    for (int victim = 0; victim < 7; ++victim) {
      proxy.set_rule([fault, before = victim](const auto&) mutable {
        return before-- == 0 ? fault : ProxyFault{};
      });
      const auto repository = registry_at(proxy.host(), fmt::format("r{}", ++round));
      artifact.push_to(*repository, {"1"});
      CHECK(repository->manifest("1").value().bytes == artifact.manifest.text().bytes);
      CHECK(artifact.read_from(*repository) == "same");
    }
  }
  proxy.set_rule([](const auto&) { return ProxyFault{.drop_range = true, .corrupt_at = 20}; });
  const auto repository = registry_at(proxy.host(), "r1");
  check_throws(ErrorCode::kCorrupt, [&] { repository->manifest("1"); });
  check_throws(ErrorCode::kCorrupt, [&] { artifact.read_from(*repository); });
}

TEST_CASE("every page of tags is read, from the registry alone", "[remote][registry]") {
  const Proxy other;
  std::string last_link;
  const Proxy server(0, [&](const ProxiedRequest& request) {
    const bool is_first = !contains(request.target, "last");
    return ProxyFault{.status = 200,
                      .headers = {{"link", is_first ? R"(<?last=b>; rel="next")" : last_link}},
                      .body = is_first ? R"({"tags": ["a", "b"]})" : R"({"tags": ["c"]})"};
  });
  const auto repository = registry_at(server.host(), "a");
  CHECK(repository->names() == Words{"a", "b", "c"});
  last_link = "</v2/a/tags/list>; rel=next";
  check_throws(ErrorCode::kIo, [&] { repository->names(); });
  last_link = "<" + other.url() + "/more>; rel=next";
  check_throws(ErrorCode::kUnsupported, [&] { repository->names(); });
  CHECK(other.connections() == 0);
}

TEST_CASE("a registry's certificate is checked", "[remote][registry]") {
  NEEDS("docker-registry", "openssl");
  NoRegistryLogins logins;
  const Registry registry({.tls = true});
  const auto list = [](const std::string& host) { registry_at(host, "a")->names(); };
  CHECK(contains(check_throws(ErrorCode::kPermission, [&] { list(registry.host()); }), "trust"));
  const std::string by_name = fmt::format("localhost:{}", registry.port());
  SECTION("in $SSL_CERT_FILE") { logins.set("SSL_CERT_FILE", registry.certificate()); }
  SECTION("in $SSL_CERT_DIR") {
    const std::string folder =
        directory_of(logins.write("ca/a.pem", read_file(registry.certificate())));
    output_of({"openssl", "rehash", folder});
    logins.set("SSL_CERT_DIR", folder);
  }
  SECTION("in certs.d") {
    for (const std::string& host : {registry.host(), by_name})
      logins.write("config/containers/certs.d/" + host + "/ca.crt",
                   read_file(registry.certificate()));
  }
  const SmallArtifact artifact;
  const auto repository = registry_at(registry.host(), "a");
  artifact.push_to(*repository, {"1"});
  CHECK(artifact.read_from(*repository) == "same");
  check_throws(ErrorCode::kPermission, [&] { list(by_name); });
}

}  // namespace memimg::test
