// A bucket behind a proxy that meddles, or counts.
#include "test/images/remote/bucket_fixture.h"

namespace memimg::test {
namespace {

// As S3's do, it quotes what it was sent.
ProxyFault s3_error(int status, const std::string& code, ProxyHeaders headers = {}) {
  return {.status = status,
          .headers = std::move(headers),
          .body = fmt::format("<Error><Code>{}</Code><Token-0>hunter2</Token-0></Error>", code)};
}

OciManifest manifest_worth_copying(const std::string& text) {
  return manifest_of_texts(Words(100, text));
}

std::string credentials_with_token(const std::string& token) {
  return fmt::format(
      "[default]\naws_access_key_id={}\naws_secret_access_key={}\naws_session_token={}\n",
      Bucket::kKeyId, Bucket::kSecret, token);
}

}  // namespace

TEST_CASE("a bucket's work survives a fault in the first try of each request", "[remote]") {
  NEEDS("radosgw");
  const std::vector<ProxyFault> faults{s3_error(503, "SlowDown"),
                                       s3_error(429, ""),
                                       s3_error(400, "RequestTimeout"),
                                       s3_error(409, "ConditionalRequestConflict"),
                                       {.cut_response_after = 0},
                                       {.cut_request_after = 3},
                                       {.cut_response_after = 20},
                                       {.drop_range = true},
                                       {.shorten_to = 20}};
  Bucket bucket;
  for (size_t i = 0; i < faults.size(); ++i) {
    CAPTURE(i);
    std::set<std::string> seen;
    const Proxy proxy(bucket.port(), [&](const ProxiedRequest& request) {
      return seen.insert(request.method + request.target).second ? faults[i] : ProxyFault{};
    });
    const auto repository = open_through(proxy, bucket);
    const std::string name = std::to_string(i);
    const std::string text = name + std::string(100, 'x');
    const std::string digest = push_texts(*repository, name, {text});
    CHECK(repository->names() == Words{name});
    CHECK(repository->manifest(name).value().digest() == digest);
    CHECK(read_text(*repository, blob_of_text(text)) == text);
    repository->remove({{name, digest}});
    CHECK(!repository->manifest(name));
  }
}

TEST_CASE("a bucket's listing is followed through its pages", "[remote]") {
  NEEDS("radosgw");
  Bucket bucket;
  // The server's pages have 1,000.
  constexpr int kNames = 1010;
  bucket.put_numbered("p/a+b &", kNames);
  Proxy proxy(bucket.port());
  const auto repository = open_through(proxy, bucket);
  const Words names = repository->names();
  CHECK(std::set(names.begin(), names.end()).size() == kNames);
  // Two pages, and a look for blobs that the listing may have hidden.
  CHECK(proxy.log().size() == 3);

  proxy.set_rule([](const ProxiedRequest&) {
    return ProxyFault{.status = 200,
                      .body =
                          "<ListBucketResult><IsTruncated>true</IsTruncated><NextContinuationToken>"
                          "again</NextContinuationToken></ListBucketResult>"};
  });
  check_throws(ErrorCode::kIo, [&] { repository->names(); });
}

TEST_CASE("naming an increment in a bucket costs the same few requests at any depth", "[remote]") {
  NEEDS("radosgw");
  Bucket bucket;
  Words texts;
  for (int i = 0; i < 100; ++i) texts.push_back(std::to_string(i));
  push_texts(*open_prefix(bucket), "basis", texts);
  texts.emplace_back("new");
  put_texts(*open_prefix(bucket), {"new"});
  const Proxy proxy(bucket.port());
  const OciManifest manifest = manifest_of_texts(texts);
  CHECK(open_through(proxy, bucket)->publish({"next", "latest"}, manifest, "basis").empty());
  uint64_t sent = 0;
  for (const ProxiedRequest& request : proxy.log()) sent += request.request_bytes;
  CHECK(proxy.log().size() == 8);
  CHECK(sent < manifest.text().bytes.size() + 9 * kKiB);
  CHECK(open_prefix(bucket)->manifest("latest").value().digest() == manifest.text().digest());
  CHECK(bucket.keys("p/.memimg/").empty());

  // A lifecycle rule takes blobs whatever lists them.
  bucket.remove(key_of_text("7"));
  CHECK(open_prefix(bucket)->publish({"other"}, manifest, "basis") ==
        std::vector{blob_of_text("7")});
}

TEST_CASE("little is read of other people's files in a bucket", "[remote]") {
  NEEDS("radosgw");
  Bucket bucket;
  bucket.put("p/small", std::string(kMiB, 'x'));
  bucket.put("p/large", R"({"mediaType")" + std::string(5 * kMiB, 'x'));
  const Proxy proxy(bucket.port());
  const auto repository = open_through(proxy, bucket);
  CHECK(repository->names() == Words{"small"});
  CHECK(!repository->manifest("small"));
  CHECK(!repository->manifest("large"));
  for (const ProxiedRequest& request : proxy.log()) CHECK(request.response_bytes < 130 * kKiB);
}

TEST_CASE("a bucket's copy counts only if its answer says that it worked", "[remote]") {
  NEEDS("radosgw");
  Bucket bucket;
  const auto lender = open_prefix(bucket, "q/");
  put_texts(*lender, {"a"});
  Proxy proxy(bucket.port());
  const auto repository = open_through(proxy, bucket);
  const auto fail_copies = [&](int count, const ProxyFault& fault) {
    proxy.set_rule([=](const ProxiedRequest& request) mutable {
      return request.headers.contains("x-amz-copy-source") && count-- > 0 ? fault : ProxyFault{};
    });
  };
  fail_copies(100, s3_error(200, "InternalError"));
  CHECK(!repository->borrow_blob(blob_of_text("a"), lender->url()));
  fail_copies(1, s3_error(200, "InternalError"));
  CHECK(repository->borrow_blob(blob_of_text("a"), lender->url()));
  fail_copies(100, s3_error(501, "NotImplemented"));
  CHECK(repository->publish({"one", "two"}, manifest_worth_copying("a"), "").empty());
  CHECK(bucket.get("p/two") == bucket.get("p/one"));
}

TEST_CASE("a later name is not copied from one that has been overwritten", "[remote]") {
  NEEDS("radosgw");
  Bucket bucket;
  const auto direct = open_prefix(bucket);
  put_texts(*direct, {"ours"});
  const Proxy proxy(bucket.port(), [&](const ProxiedRequest& request) {
    if (request.method == "PUT" && request.target.ends_with("/two"))
      push_texts(*direct, "one", {"theirs"});
    return ProxyFault{};
  });
  const OciManifest manifest = manifest_worth_copying("ours");
  CHECK(open_through(proxy, bucket)->publish({"one", "two"}, manifest, "").empty());
  CHECK(bucket.get("p/two") == manifest.text().bytes);
}

TEST_CASE("a number that is taken at the last moment is not overwritten on MinIO", "[remote]") {
  NEEDS("minio");
  Bucket bucket(Bucket::Server::kMinio);
  const auto direct = open_prefix(bucket);
  put_texts(*direct, {"ours"});
  const Proxy proxy(bucket.port(), [&](const ProxiedRequest& request) {
    if (request.method == "PUT" && request.target.ends_with("/one"))
      push_texts(*direct, "one", {"theirs"});
    return ProxyFault{};
  });
  const OciManifest manifest = manifest_worth_copying("ours");
  CHECK_THROWS_AS(open_through(proxy, bucket)->publish({"one", "two"}, manifest, ""), NumberTaken);
  CHECK(bucket.get("p/one") != manifest.text().bytes);
}

TEST_CASE("credentials that have expired are read again", "[remote]") {
  NEEDS("radosgw");
  Bucket bucket;
  bucket.settings().set("AWS_ACCESS_KEY_ID", "");
  bucket.settings().set("AWS_SECRET_ACCESS_KEY", "");
  Proxy proxy(bucket.port());
  const auto repository = open_through(proxy, bucket);
  const auto accept_only = [&](const std::string& token) {
    proxy.set_rule([=](const ProxiedRequest& request) {
      return request.header("x-amz-security-token") == token ? ProxyFault{}
                                                             : s3_error(400, "ExpiredToken");
    });
  };
  int generation = 0;
  for (const auto& work : std::initializer_list<std::function<void()>>{
           [&] { put_texts(*repository, {"a"}); }, [&] { put_texts(*repository, {"a"}); },
           [&] { CHECK(repository->has_blob(blob_of_text("a"))); },
           [&] { CHECK(read_text(*repository, blob_of_text("a")) == "a"); }}) {
    const std::string token = std::to_string(++generation);
    bucket.settings().write("credentials", credentials_with_token(token));
    accept_only(token);
    work();
  }
  accept_only("none");
  CHECK(contains(check_throws(ErrorCode::kPermission, [&] { repository->names(); }),
                 "ExpiredToken; renew or correct the credentials in the profile default"));
}

TEST_CASE("a bucket in another region is found there", "[remote]") {
  NEEDS("radosgw");
  Bucket bucket;
  ProxyFault moved = s3_error(301, "PermanentRedirect", {{"x-amz-bucket-region", "eu-west-3"}});
  if (GENERATE(false, true)) moved = {.status = 400, .body = "<Region>eu-west-3</Region>"};
  const Proxy proxy(bucket.port(), [&](const ProxiedRequest& request) {
    return contains(request.header("authorization"), "/eu-west-3/") ? ProxyFault{} : moved;
  });
  const auto repository = open_through(proxy, bucket);
  put_texts(*repository, {"a", "b"});
  CHECK(proxy.log().size() == 3);
}

TEST_CASE("a bucket's refusals say what to do, and quote no credential", "[remote]") {
  NEEDS("radosgw");
  Bucket bucket;
  bucket.settings().set("AWS_SESSION_TOKEN", "hunter2");
  Proxy proxy(bucket.port());
  const auto refusal = [&](const ProxyFault& fault) {
    proxy.set_rule([=](const ProxiedRequest&) { return fault; });
    const auto repository = open_through(proxy, bucket);
    std::string message =
        check_throws(ErrorCode::kPermission, [&] { repository->has_blob(blob_of_text("a")); });
    CHECK(!contains(message, "hunter2"));
    return message;
  };
  CHECK(contains(refusal(s3_error(403, "AccessDenied")), "s3:ListBucket"));
  CHECK(contains(refusal(s3_error(403, "Bad token hunter2")), "answered 403;"));
  CHECK(contains(
      refusal(s3_error(403, "RequestTimeTooSkewed", {{"date", "Fri, 24 May 2013 00:00:00 GMT"}})),
      "s ahead of the server's"));
  bucket.settings().set("AWS_SECRET_ACCESS_KEY", "hunter2");
  CHECK(contains(refusal({}), "SignatureDoesNotMatch"));

  bucket.settings().set("AWS_ACCESS_KEY_ID", "");
  bucket.settings().set("AWS_SECRET_ACCESS_KEY", "");
  CHECK(contains(refusal({}), "no credentials were found"));
  bucket.put(key_of_text("a"), "a", {"x-amz-acl: public-read"});
  CHECK(read_text(*open_prefix(bucket), blob_of_text("a")) == "a");
}

TEST_CASE("AWS's credentials do not follow a redirect to another server", "[remote]") {
  NoAwsSettings settings;
  const Proxy other(0,
                    [](const ProxiedRequest&) { return ProxyFault{.status = 200, .body = "a"}; });
  const Proxy first(0, [&](const ProxiedRequest&) {
    return ProxyFault{.status = 307, .headers = {{"location", other.url() + "/a"}}};
  });
  settings.write("credentials", credentials_with_token("hunter2"));
  settings.set("AWS_ENDPOINT_URL", first.url());
  CHECK(read_text(*Repository::open(RemoteUrl::parse("s3://b/"), {}), blob_of_text("a")) == "a");
  CHECK(first.log().at(0).header("x-amz-security-token") == "hunter2");
  CHECK(!other.log().at(0).headers.contains("x-amz-security-token"));
  CHECK(!other.log().at(0).headers.contains("authorization"));
}

}  // namespace memimg::test
