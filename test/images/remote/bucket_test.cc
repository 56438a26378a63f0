#include "test/images/remote/bucket_fixture.h"

namespace memimg::test {

TEST_CASE("a bucket holds blobs by their digests and manifests by their names", "[remote]") {
  NEEDS("radosgw");
  const Bucket bucket;
  const std::string prefix = GENERATE("", "fleet/node 1+2%41&é/");
  const std::string name = "a b+c%20<ü>&=?";
  const auto repository = Repository::open(RemoteUrl::parse(bucket.url(prefix + "any")), {});
  CHECK(repository->is_on_this_machine());
  CHECK(repository->names().empty());
  CHECK(!repository->manifest(name));

  const OciManifest manifest = manifest_of_texts({"config", "0123456789", "", "config"});
  put_texts(*repository, {"config", ""});
  CHECK(repository->publish({name}, manifest, "") == std::vector{manifest.layers[0]});
  CHECK(bucket.keys().size() == 2);
  put_texts(*repository, {"0123456789"});
  CHECK(repository->publish({name, "latest"}, manifest, "absent").empty());

  CHECK(bucket.keys().size() == 5);
  CHECK(bucket.get(key_of_text("config", prefix)) == "config");
  CHECK(repository->names() == Words{name, "latest"});
  for (const std::string& each : {name, std::string("latest")}) {
    CHECK(bucket.get(prefix + each) == manifest.text().bytes);
    const ManifestText text = repository->manifest(each).value();
    CHECK(text.bytes == manifest.text().bytes);
    CHECK(text.media_type == OciManifest::kMediaType);
  }
  std::string part;
  repository->read_blob(manifest.layers[0], Range::of(Address(3), 4),
                        [&](Bytes bytes) { part += text_of(bytes); });
  CHECK(part == "3456");
  CHECK(read_text(*repository, blob_of_text("")).empty());

  const std::string digest = manifest.text().digest();
  CHECK(repository->remove({{name, digest}, {"latest", digest}}) == 16);
  CHECK(bucket.keys().empty());
}

TEST_CASE("a bucket's blob is checked when it is sent, and by its size when it is read",
          "[remote]") {
  NEEDS("radosgw");
  const Bucket bucket;
  const auto repository = open_prefix(bucket);
  const Descriptor blob = blob_of_text("right");
  check_throws(ErrorCode::kCorrupt, [&] { repository->put_blob(blob, StringBacking("wrong")); });
  CHECK(!repository->has_blob(blob));
  check_throws(ErrorCode::kNotFound, [&] { read_text(*repository, blob); });
  for (const char* other : {"", "rig", "right and more"}) {
    bucket.put(key_of_text("right"), other);
    CHECK(!repository->has_blob(blob));
    check_throws(ErrorCode::kCorrupt, [&] { read_text(*repository, blob); });
  }
}

TEST_CASE("a name does not replace another program's file in a bucket", "[remote]") {
  NEEDS("radosgw");
  const Bucket bucket;
  const auto repository = Repository::open(RemoteUrl::parse(bucket.url("docs/")), {});
  put_texts(*repository, {"config"});
  bucket.put("docs/report.txt", "precious");
  check_throws(ErrorCode::kInvalidArgument, [&] {
    repository->publish({"1", "report.txt"}, manifest_of_texts({"config"}), "");
  });
  CHECK(bucket.get("docs/report.txt") == "precious");
  CHECK_FALSE(repository->manifest("1"));
}

TEST_CASE("a bucket borrows a blob from another prefix or bucket", "[remote]") {
  NEEDS("radosgw");
  const Bucket from;
  const Bucket to;
  const auto lender = open_prefix(from, "a b+é/");
  const auto borrower = open_prefix(to);
  put_texts(*lender, {"lent"});
  CHECK(borrower->borrow_blob(blob_of_text("lent"), lender->url()));
  CHECK(!borrower->borrow_blob(blob_of_text("absent"), lender->url()));
  CHECK(!borrower->borrow_blob(blob_of_text("lent"), RemoteUrl::parse("s3://no-such-bucket/")));
  CHECK(!borrower->borrow_blob(blob_of_text("lent"), RemoteUrl::parse("oci://localhost/a")));
  CHECK(to.keys() == keys_of({"lent"}));
  CHECK(to.get(key_of_text("lent")) == "lent");
}

TEST_CASE("a bucket that does not exist is not an empty one", "[remote]") {
  NEEDS("radosgw");
  const Bucket bucket;
  const auto repository = Repository::open(RemoteUrl::parse("s3://no-such-bucket/p/"), {});
  for (const auto& work : std::initializer_list<std::function<void()>>{
           [&] { repository->names(); }, [&] { repository->manifest("a"); },
           [&] { put_texts(*repository, {"a"}); }, [&] { repository->remove({}); },
           [&] { read_text(*repository, blob_of_text("a")); }})
    CHECK(contains(check_throws(ErrorCode::kNotFound, work), "there is no bucket no-such-bucket"));
}

TEST_CASE("a bucket's manifest is told from other files, and checked", "[remote]") {
  NEEDS("radosgw");
  const Bucket bucket;
  const auto repository = open_prefix(bucket);
  OciManifest large = manifest_of_texts({"config"});
  large.annotations["padding"] = std::string(300'000, 'x');
  put_texts(*repository, {"config"});
  REQUIRE(repository->publish({"large"}, large, "").empty());
  CHECK(repository->manifest("large").value().digest() == large.text().digest());

  // As a copy through a disk leaves it.
  bucket.put("p/copied", large.text().bytes);
  CHECK(repository->manifest("copied").value().digest() == large.text().digest());
  CHECK(repository->manifest("copied").value().media_type == OciManifest::kMediaType);

  for (const char* other : {"", "notes", R"({"schemaVersion": 2})"}) {
    bucket.put("p/other", other);
    CHECK(!repository->manifest("other"));
  }
  bucket.put("p/changed", large.text().bytes,
             {"x-amz-meta-memimg-digest: " + blob_of_text("").digest});
  check_throws(ErrorCode::kCorrupt, [&] { repository->manifest("changed"); });

  large.annotations["padding"] = std::string(OciManifest::kMostBytes, 'x');
  check_throws(ErrorCode::kUnsupported, [&] { repository->publish({"huge"}, large, ""); });
}

}  // namespace memimg::test
