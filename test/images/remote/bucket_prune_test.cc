#include <future>

#include "test/images/remote/bucket_fixture.h"

namespace memimg::test {
namespace {

constexpr auto kAtOnce = std::chrono::seconds(-10);

std::string marker_claiming(const Words& keys) {
  std::string bytes;
  for (const std::string& key : keys) append(bytes, claim_on(key));
  return bytes;
}

}  // namespace

TEST_CASE("removing a bucket's names drops just the blobs that only they needed", "[remote]") {
  NEEDS("radosgw");
  const Bucket bucket;
  const auto repository = open_prefix(bucket);
  const std::string one = push_texts(*repository, "one", {"shared", "only one"});
  const std::string two = push_texts(*repository, "two", {"shared", "only two"});
  put_texts(*repository, {"still being pushed"});

  CHECK(repository->remove({{"one", two}, {"absent", one}}) == 0);
  CHECK(repository->remove({{"one", one}}) == 8);
  CHECK(bucket.keys() == keys_of({"shared", "only two", "still being pushed"}, {"two"}));
}

TEST_CASE("collecting takes a bucket's old blobs and dead markers, and nothing else", "[remote]") {
  NEEDS("radosgw");
  const Bucket bucket;
  const std::string id(32, 'a');
  const std::string hex(64, 'b');
  Words others{"notes.json",
               "blobs/sha256/" + hex + ".bak",
               "blobs/sha256/" + std::string(64, 'B'),
               "blobs/sha256/below/" + hex,
               "inner/blobs/sha256/" + hex,
               ".memimg/push-notes",
               ".memimg/other-" + id};
  for (const std::string& key : others) bucket.put("p/" + key, R"({"mine": true})");
  bucket.put("p/.memimg/push-" + id, marker_claiming({key_of_text("orphan", "")}));
  bucket.put("p/.memimg/push-" + id + ".manifest", "{}");
  bucket.put("p/.memimg/prune-" + id, "");
  const auto repository = open_prefix(bucket);
  push_texts(*repository, "name", {"overwritten"});
  push_texts(*repository, "name", {"needed"});
  put_texts(*repository, {"orphan"});
  const Words before = bucket.keys();
  CHECK(repository->remove({}) == 0);
  CHECK(bucket.keys() == before);

  CHECK(open_prefix(bucket, "p/", {.grace = kAtOnce})->remove({}) == 11);
  CHECK(bucket.get(key_of_text("orphan")) == "orphan");

  BucketRules later{.grace = kAtOnce};
  later.push.lease = kAtOnce;
  CHECK(open_prefix(bucket, "p/", later)->remove({}) == 6);
  later.prune.lease = kAtOnce;
  open_prefix(bucket, "p/", later)->remove({});
  others.emplace_back("name");
  CHECK(bucket.keys() == keys_of({"needed"}, others));
}

TEST_CASE("a bucket keeps its blobs while a name might need any of them", "[remote]") {
  NEEDS("radosgw");
  const Bucket bucket;
  const auto repository = open_prefix(bucket, "p/", {.grace = kAtOnce});
  const std::string text = manifest_of_texts({"a"}).text().bytes;
  const std::vector<std::pair<std::string, Words>> doubtful{
      {text.substr(0, text.size() - 1), {}},
      {"rubbish", {"content-type: " + std::string(OciManifest::kMediaType)}},
      {manifest_of_texts({"b"}).text().bytes,
       {"x-amz-meta-memimg-digest: " + blob_of_text(text).digest}},
      {R"({"schemaVersion": 2, "manifests": [{"mediaType": "x"}]})", {}}};
  for (const auto& [bytes, headers] : doubtful) {
    const std::string digest = push_texts(*repository, "old", {"a"});
    bucket.put("p/odd", bytes, headers);
    CHECK(contains(check_throws(ErrorCode::kCorrupt,
                                [&] {
                                  repository->remove({{"old", digest}});
                                }),
                   "until odd is mended"));
    CHECK(bucket.keys() == keys_of({"a"}, {"odd"}));
  }
  bucket.remove("p/odd");
  CHECK(repository->remove({}) == 1);
}

TEST_CASE("a push waits out a dead pruner only if that claimed one of its blobs", "[remote]") {
  NEEDS("radosgw");
  const Bucket bucket;
  bucket.put("p/.memimg/prune-" + std::string(32, 'a'),
             marker_claiming({key_of_text("condemned", "")}));
  push_texts(*open_prefix(bucket), "free", {"other"});

  const auto deadline = std::chrono::steady_clock::now() + std::chrono::milliseconds(300);
  const auto impatient = Repository::open(RemoteUrl::parse(bucket.url("p/")), {.is_cancelled = [&] {
                                            return std::chrono::steady_clock::now() > deadline;
                                          }});
  check_throws(ErrorCode::kCancelled, [&] { push_texts(*impatient, "held", {"condemned"}); });
  CHECK(bucket.keys("p/held").empty());

  BucketRules brief;
  brief.prune.lease = std::chrono::seconds(1);
  push_texts(*open_prefix(bucket, "p/", brief), "held", {"condemned"});
  CHECK(bucket.keys("p/held").size() == 1);
}

TEST_CASE("pushers and pruners at once leave every name in a bucket whole", "[remote][threads]") {
  NEEDS("radosgw");
  const Bucket bucket;
  const auto repository = open_prefix(bucket);
  // Each pusher's prune condemns blobs that others are about to name.
  const auto push_and_prune = [&](int who) {
    const std::string name = fmt::format("name-{}", who);
    for (int round = 0; round < repetitions(5); ++round) {
      const Words texts{name, fmt::format("shared {}", (who + round) % 5)};
      const std::string digest = push_texts(*repository, name, texts);
      for (const std::string& text : texts) read_text(*repository, blob_of_text(text));
      repository->remove({{name, digest}});
    }
    push_texts(*repository, name, {name, fmt::format("shared {}", who % 5)});
  };
  constexpr int kPushers = 8;
  std::vector<std::future<void>> pushers;
  pushers.reserve(kPushers);
  for (int who = 0; who < kPushers; ++who)
    pushers.push_back(std::async(std::launch::async, push_and_prune, who));
  for (auto& pusher : pushers) pusher.get();
  CHECK(bucket.keys("p/name-").size() == kPushers);
  CHECK(bucket.keys("p/blobs/").size() == kPushers + 5);
  CHECK(bucket.keys("p/.memimg/").empty());
}

TEST_CASE("a prune deletes nothing while MinIO hides names or markers from it", "[remote]") {
  NEEDS("minio");
  const Bucket bucket(Bucket::Server::kMinio);
  const auto repository = open_prefix(bucket, "p/", {.grace = kAtOnce});
  push_texts(*repository, "name", {"needed"});
  put_texts(*repository, {"orphan"});
  for (const std::string folder : {"p", "p/.memimg"}) {
    bucket.put(folder, "an object with the name of a folder");
    CHECK(contains(check_throws(ErrorCode::kUnsupported, [&] { repository->remove({}); }),
                   "move " + bucket.url(folder) + " away"));
    bucket.remove(folder);
    CHECK(bucket.keys() == keys_of({"needed", "orphan"}, {"name"}));
  }
  CHECK(repository->remove({}) == 6);
  CHECK(bucket.keys() == keys_of({"needed"}, {"name"}));
}

TEST_CASE("a proxy's answer in place of a manifest does not free its blobs", "[remote]") {
  NEEDS("radosgw");
  Bucket bucket;
  push_texts(*open_prefix(bucket), "name", {"needed"});
  for (const int status : {200, 404}) {
    const Proxy proxy(bucket.port(), [=](const ProxiedRequest& request) {
      return request.target.ends_with("/name") ? ProxyFault{.status = status, .body = "Back soon"}
                                               : ProxyFault();
    });
    check_throws(ErrorCode::kIo,
                 [&] { open_through(proxy, bucket, {.grace = kAtOnce})->remove({}); });
    CHECK(bucket.keys() == keys_of({"needed"}, {"name"}));
  }
}

TEST_CASE("a reader's hold keeps blobs, and is renewed as it reads", "[remote]") {
  NEEDS("radosgw");
  const Bucket bucket;
  BucketRules rules{.grace = kAtOnce};
  const auto pruner = open_prefix(bucket, "p/", rules);
  rules.read.lease = kAtOnce;
  const auto reader = open_prefix(bucket, "p/", rules);
  const std::string digest = push_texts(*pruner, "name", {"held"});
  Repository::Hold hold = reader->hold(manifest_of_texts({"held"}), "name");
  CHECK(pruner->remove({{"name", digest}}) == 0);

  bucket.remove(bucket.keys("p/.memimg/read-").at(0));
  CHECK(read_text(*reader, blob_of_text("held")) == "held");
  CHECK(pruner->remove({}) == 0);

  hold = nullptr;
  CHECK(pruner->remove({}) == 4);
  check_throws(ErrorCode::kNotFound, [&] { reader->hold(manifest_of_texts({"held"}), "name"); });
  CHECK(bucket.keys().empty());
}

}  // namespace memimg::test
