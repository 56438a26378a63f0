#include "images/remote/registry_auth.h"

#include <future>

#include "images/crypto/primitives.h"
#include "images/remote/registry_client.h"
#include "test/images/remote/registry_fixture.h"

namespace memimg::test {
namespace {

// A registry with a token server. Each token is good for `uses` requests.
struct TokenRegistry {
  ProxyFault issue() {
    const std::string token = fmt::format("token{}", ++issued);
    const std::lock_guard lock(mutex);
    uses_left["Bearer " + token] = uses;
    return {.status = 200,
            .body = Json{{issued % 2 == 0 ? "token" : "access_token", token}}.dump()};
  }

  ProxyFault guard(const ProxiedRequest& request) {
    const std::lock_guard lock(mutex);
    if (uses_left[request.header("authorization")]-- > 0) return when_allowed;
    return {.status = 401,
            .headers = {{"www-authenticate",
                         fmt::format(R"(Bearer realm="{}/token",service="a b")", tokens.url())}},
            .body = R"({"errors": [{"code": "UNAUTHORIZED", "message": "token1"}]})"};
  }

  NoRegistryLogins logins;
  Registry registry;
  std::mutex mutex;
  std::map<std::string, int> uses_left{{"Bearer given", 100}};
  int issued = 0;
  int uses = 1000;
  ProxyFault when_allowed;
  Proxy tokens{0, [this](const auto&) { return issue(); }};
  Proxy front{registry.port(), [this](const auto& request) { return guard(request); }};
};

std::string auth_file(const std::string& key, const Json& entry) {
  return Json{{"auths", {{key, entry}}}}.dump();
}

}  // namespace

TEST_CASE("a challenge is read as RFC 7235 allows it to be written", "[remote][registry]") {
  AuthChallenge challenge = AuthChallenge::choose(
      R"(Negotiate, Basic realm="x", BEARER Realm="https://a/?b=\"", scope="r:a:pull,push",n=1)");
  CHECK(challenge.scheme == "bearer");
  CHECK(challenge.parameters["realm"] == "https://a/?b=\"");
  CHECK(challenge.parameters["scope"] == "r:a:pull,push");
  CHECK(AuthChallenge::choose("Basic").scheme == "basic");
  for (const char* odd : {"", "=", "\"", ",, =\"\\", "Digest a=b"})
    CHECK(AuthChallenge::choose(odd).scheme.empty());
}

TEST_CASE("Docker Hub has another host, and official repositories", "[remote][registry]") {
  const RegistryClient client(RemoteUrl::parse("docker://docker.io/redis"), {});
  CHECK(client.request("GET", "x").url == "https://registry-1.docker.io/v2/library/redis/x");
}

TEST_CASE("a registry takes the password that skopeo saved", "[remote][registry]") {
  NEEDS("docker-registry", "skopeo");
  const NoRegistryLogins logins;
  const Registry registry({.password = true});
  const auto repository = registry_at(registry.host(), "a");
  const auto refusal = [&] {
    return check_throws(ErrorCode::kPermission, [&] { repository->names(); });
  };
  CHECK(contains(refusal(), "401 UNAUTHORIZED; check the name, or log in"));
  logins.log_in(registry.host(), Registry::kUser, "mistaken");
  CHECK(contains(refusal(), "auth.json"));
  CHECK(!contains(refusal(), "mistaken"));
  output_of({"skopeo", "login", "--tls-verify=false", "-u", Registry::kUser, "-p",
             Registry::kPassword, registry.host()});
  const SmallArtifact artifact;
  artifact.push_to(*repository, {"1"});
  CHECK(artifact.read_from(*repository) == "same");
}

TEST_CASE("threads share a token, and one that expires is replaced",
          "[remote][registry][threads]") {
  NEEDS("docker-registry");
  TokenRegistry site;
  site.logins.log_in(site.front.host(), "user", "secret");
  const SmallArtifact artifact;
  const auto repository = registry_at(site.front.host(), "a");
  std::vector<std::future<bool>> askers(16);
  for (auto& asker : askers)
    asker = std::async(std::launch::async, [&] { return repository->has_blob(artifact.layer); });
  for (auto& asker : askers) CHECK(!asker.get());
  REQUIRE(site.tokens.log().size() == 1);
  CHECK(site.tokens.log()[0].target == "/token?service=a%20b&scope=repository%3Aa%3Apull");
  CHECK(site.tokens.log()[0].header("authorization") == "Basic " + to_base64("user:secret"));

  site.uses = 1;
  const auto hasty = registry_at(site.front.host(), "a");
  artifact.push_to(*hasty, {"1"});
  site.when_allowed = {.cut_response_after = 20'000};
  CHECK(artifact.read_from(*hasty) == "same");
  site.uses = 0;
  CHECK(!contains(check_throws(ErrorCode::kPermission, [&] { hasty->names(); }), "token1"));
}

TEST_CASE("a login may be a token", "[remote][registry]") {
  NEEDS("docker-registry");
  TokenRegistry site;
  const auto list = [&] { registry_at(site.front.host(), "a")->names(); };
  site.logins.write("auth.json", auth_file(site.front.host(), {{"registrytoken", "given"}}));
  list();
  CHECK(site.tokens.log().empty());
  site.logins.write("auth.json", auth_file(site.front.host(), {{"identitytoken", "re&fresh"}}));
  list();
  CHECK(site.tokens.log().at(0).method == "POST");
  CHECK(contains(site.tokens.log().at(0).body, "&refresh_token=re%26fresh"));
  site.tokens.set_rule([](const auto&) { return ProxyFault{.status = 400}; });
  CHECK(contains(check_throws(ErrorCode::kPermission, list), "gave no token"));
}

TEST_CASE("a login stays with its registry", "[remote][registry]") {
  const NoRegistryLogins logins;
  const Proxy tokens;
  const Proxy storage(0, [&](const ProxiedRequest& request) {
    return ProxyFault{.status = request.method == "PUT" ? 201 : 401,
                      .headers = {{"www-authenticate", "Bearer realm=" + tokens.url()}}};
  });
  const Proxy server(0, [&](const ProxiedRequest& request) {
    if (request.header("authorization").empty())
      return ProxyFault{.status = 401, .headers = {{"www-authenticate", "Basic"}}};
    return ProxyFault{.status = request.method == "POST" ? 202 : 307,
                      .headers = {{"location", storage.url() + "/b?signature"}}};
  });
  logins.log_in(server.host(), "user", "secret");
  const SmallArtifact artifact;
  const auto repository = registry_at(server.host(), "a");
  repository->put_blob(artifact.layer, StringBacking(artifact.bytes));
  CHECK(!contains(check_throws(ErrorCode::kPermission, [&] { artifact.read_from(*repository); }),
                  "signature"));
  CHECK(storage.log().size() == 2);
  for (const ProxiedRequest& request : storage.log())
    CHECK(request.header("authorization").empty());
  CHECK(tokens.connections() == 0);
}

TEST_CASE("plain HTTP is for loopback, which no proxy is used for", "[remote][registry]") {
  const Proxy proxy;
  const Proxy server(0, [](const ProxiedRequest&) {
    return ProxyFault{.status = 200, .body = R"({"tags": []})"};
  });
  ScopedVariables variables({{"http_proxy", proxy.url()}, {"no_proxy", ""}, {"NO_PROXY", ""}});
  CHECK(registry_at(server.host(), "a")->names().empty());
  CHECK(proxy.connections() == 0);

  // A spelling of our server's address that does not count as loopback.
  const std::string far = fmt::format("127.1:{}", server.port());
  variables.set("no_proxy", "*");
  const Proxy redirector(0, [&](const auto&) {
    return ProxyFault{.status = 302, .headers = {{"location", "http://" + far}}};
  });
  const std::string_view remedy = describe(Remedy::kAllowPlainHttp);
  CHECK(contains(check_throws(ErrorCode::kUnsupported, [&] { registry_at(far, "a")->names(); }),
                 remedy));
  CHECK(contains(
      check_throws(ErrorCode::kPermission, [&] { registry_at(redirector.host(), "a")->names(); }),
      remedy));
  CHECK(server.log().size() == 1);
  CHECK(Repository::open(RemoteUrl::parse("oci://" + far + "/a"), {.plain_http = true})
            ->names()
            .empty());

  const HttpClient client({});
  RegistryAuth auth(RemoteUrl::parse("oci://" + far + "/a"), client);
  const NoRegistryLogins logins;
  const HttpResponse challenge{401, {{"www-authenticate", "Bearer realm=" + server.url()}}, ""};
  CHECK(contains(check_throws(ErrorCode::kPermission, [&] { auth.renew("", "", challenge); }),
                 remedy));
}

TEST_CASE("auth files are searched in order, and each by the longest path", "[remote][registry]") {
  const NoRegistryLogins logins;
  const auto user_of = [](const char* url) {
    return find_registry_login(RemoteUrl::parse(url), {}).user;
  };
  const auto entry = [](const std::string& user) { return Json{{"auth", to_base64(user + ":p")}}; };
  CHECK(user_of("oci://host/a").empty());
  for (const char* file : {"docker/config.json", "config/containers/auth.json",
                           "run/containers/auth.json", "auth.json"}) {
    logins.write(file, "\xEF\xBB\xBF" + auth_file("host", entry(file)));
    CHECK(user_of("oci://host/a") == file);
  }
  logins.write("auth.json", Json{{"auths",
                                  {{"host/a", entry("a")},
                                   {"host/a/b", entry("b")},
                                   {"host", Json::object()},
                                   {"https://index.docker.io/v1/", entry("hub")}}}}
                                .dump());
  CHECK(user_of("oci://host/a/b/c") == "b");
  CHECK(user_of("oci://host/a/bc") == "a");
  CHECK(user_of("oci://host/z") == "run/containers/auth.json");
  CHECK(user_of("oci://host:1/a").empty());
  CHECK(user_of("oci://docker.io/redis") == "hub");
  for (const std::string& bad : Words{"{secret", auth_file("host", {{"auth", "secret"}})}) {
    logins.write("auth.json", bad);
    CHECK(!contains(check_throws(ErrorCode::kInvalidArgument, [&] { user_of("oci://host/a"); }),
                    "secret"));
  }
}

TEST_CASE("a credential helper is asked, in limited time, and never quoted", "[remote][registry]") {
  const NoRegistryLogins logins;
  logins.write("docker/config.json",
               GENERATE(R"({"credsStore": "test"})",
                        R"({"credsStore": "no", "credHelpers": {"host": "test"}})"));
  HttpSettings settings;
  const auto find = [&] { return find_registry_login(RemoteUrl::parse("oci://host/a"), settings); };
  const auto install = [&](const std::string& script) {
    logins.write("bin/docker-credential-test", "#!/bin/sh\n" + script);
  };
  CHECK(contains(check_throws(ErrorCode::kPermission, find), "cannot run docker-credential-test"));
  install(R"sh(printf '{"Username": "%s", "Secret": "%s"}' "$1" "$(cat)")sh");
  CHECK(find().user == "get");
  CHECK(find().password == "host");
  install(R"(echo '{"Username": "<token>", "Secret": "refresh"}')");
  CHECK(find().identity_token == "refresh");
  install("echo credentials not found in native keychain; exit 1");
  CHECK(find().source.empty());
  install("echo secret; exit 1");
  CHECK(!contains(check_throws(ErrorCode::kPermission, find), "secret"));
  install("exec sleep 100");
  settings.timeout = std::chrono::milliseconds(50);
  check_throws(ErrorCode::kIo, find);
}

TEST_CASE("a written password counts only if the credential store gives none",
          "[remote][registry]") {
  const NoRegistryLogins logins;
  logins.write(
      "docker/config.json",
      R"({"credsStore": "test", "auths": {"host": {"username": "u", "password": "old"}}})");
  const auto password = [] {
    return find_registry_login(RemoteUrl::parse("oci://host/a"), {}).password;
  };
  CHECK(password() == "old");
  logins.write("bin/docker-credential-test",
               "#!/bin/sh\necho credentials not found in native keychain; exit 1");
  CHECK(password() == "old");
  logins.write("bin/docker-credential-test", R"(#!/bin/sh
echo '{"Username": "u", "Secret": "new"}')");
  CHECK(password() == "new");
}

}  // namespace memimg::test
