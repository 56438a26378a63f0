// Pushes and prunes that are held, or cut off, at chosen requests.
#include <future>
#include <thread>

#include "test/images/remote/bucket_fixture.h"

namespace memimg::test {
namespace {

// A publish() on another thread, which stops before it writes its name.
class HeldPublish {
 public:
  HeldPublish(Bucket& bucket, std::string name, const Words& texts)
      : name_(std::move(name)),
        manifest_(manifest_of_texts(texts)),
        proxy_(bucket.port(), [this](const ProxiedRequest& request) { return hold(request); }),
        repository_(open_through(proxy_, bucket)) {}
  HeldPublish(const HeldPublish&) = delete;
  HeldPublish& operator=(const HeldPublish&) = delete;
  ~HeldPublish() { may_name_ = true; }

  // These return early if it waits for a pruner.
  void run_up_to_name() { advance(); }
  void run_to_end() {
    may_name_ = true;
    advance();
  }

  // Returns whether it published.
  bool finish() {
    run_to_end();
    return missing_.get().empty();
  }

 private:
  static constexpr std::chrono::milliseconds kPause{1};

  void advance() {
    if (!missing_.valid()) {
      missing_ = std::async(std::launch::async,
                            [this] { return repository_->publish({name_}, manifest_, ""); });
    }
    while (missing_.wait_for(kPause) != std::future_status::ready) {
      if (looks_for_pruners_ > 1 || (is_at_name_ && !may_name_)) return;
    }
  }

  ProxyFault hold(const ProxiedRequest& request) {
    if (request.target.ends_with("prune-")) ++looks_for_pruners_;
    if (request.method == "PUT" && request.target.ends_with("/p/" + name_)) {
      for (is_at_name_ = true; !may_name_;) std::this_thread::sleep_for(kPause);
    }
    return {};
  }

  std::string name_;
  OciManifest manifest_;
  std::atomic<int> looks_for_pruners_ = 0;
  std::atomic<bool> is_at_name_ = false;
  std::atomic<bool> may_name_ = false;
  Proxy proxy_;
  std::shared_ptr<Repository> repository_;
  std::future<std::vector<Descriptor>> missing_;
};

// Returns whether the prune got as far as its request number `at`, before which `meanwhile` runs.
bool prune_with_pause(Bucket& bucket, const std::map<std::string, std::string>& names, int at,
                      const std::function<void()>& meanwhile) {
  std::atomic<int> count = 0;
  const Proxy proxy(bucket.port(), [&](const ProxiedRequest&) {
    if (count++ == at) meanwhile();
    return ProxyFault{};
  });
  open_through(proxy, bucket)->remove(names);
  return count > at;
}

bool are_names_whole(Repository& repository) {
  return std::ranges::all_of(repository.names(), [&](const std::string& name) {
    return std::ranges::all_of(
        OciManifest::parse(repository.manifest(name).value().bytes, name).blobs(),
        [&](const Descriptor& blob) { return repository.has_blob(blob); });
  });
}

}  // namespace

TEST_CASE("a push that meets a prune at any request is whole or not named", "[remote][threads]") {
  NEEDS("radosgw");
  enum Overlap { kStartsWithin, kAllWithin, kEndsWithin };
  const Overlap overlap = GENERATE(kStartsWithin, kAllWithin, kEndsWithin);
  Bucket bucket;
  const auto direct = open_prefix(bucket);
  bool has_met = true;
  for (int at = 0; has_met; at += stride()) {
    CAPTURE(overlap, at);
    const std::string old = push_texts(*direct, "old", {"shared"});
    HeldPublish push(bucket, "new", {"shared"});
    if (overlap == kEndsWithin) push.run_up_to_name();
    has_met = prune_with_pause(bucket, {{"old", old}}, at, [&] {
      overlap == kStartsWithin ? push.run_up_to_name() : push.run_to_end();
    });
    const bool is_published = push.finish();
    CHECK((is_published || overlap != kEndsWithin));
    CHECK(direct->names() == (is_published ? Words{"new"} : Words{}));
    CHECK(direct->has_blob(blob_of_text("shared")) == is_published);
    if (is_published) direct->remove({{"new", old}});
  }
  CHECK(bucket.keys().empty());
}

TEST_CASE("a prune never removes a name that has just got another manifest", "[remote][threads]") {
  NEEDS("radosgw");
  Bucket bucket;
  const auto direct = open_prefix(bucket);
  // By then the name is gone.
  constexpr int kRequestsForNames = 6;
  for (int at = 0; at < kRequestsForNames; ++at) {
    for (const bool starts_before : {false, true}) {
      CAPTURE(at, starts_before);
      const std::string old = push_texts(*direct, "name", {"old"});
      put_texts(*direct, {"new"});
      HeldPublish push(bucket, "name", {"new"});
      if (starts_before) push.run_up_to_name();
      prune_with_pause(bucket, {{"name", old}}, at, [&] { push.run_to_end(); });
      CHECK(push.finish());
      CHECK(direct->manifest("name").value().bytes == manifest_of_texts({"new"}).text().bytes);
    }
  }
}

TEST_CASE("a push or prune that dies at any request leaves only what is collected", "[remote]") {
  NEEDS("radosgw");
  Bucket bucket;
  const std::chrono::seconds at_once(-10);
  BucketRules later;
  later.push.lease = later.prune.lease = at_once;
  const auto direct = open_prefix(bucket);
  const auto collector = open_prefix(bucket, "p/", later);
  push_texts(*direct, "kept", {"shared"});
  bool has_died = true;
  for (int at = 0; has_died; at += stride()) {
    CAPTURE(at);
    const Proxy proxy(bucket.port(), [left = at](const ProxiedRequest&) mutable {
      return ProxyFault{.status = left-- > 0 ? 0 : 403};
    });
    const auto dying = open_through(proxy, bucket);
    const Words texts{"shared", std::to_string(at)};
    try {
      dying->remove({{texts[1], push_texts(*dying, texts[1], texts)}});
      has_died = false;
    } catch (const Error& error) {
      CHECK(error.code() == ErrorCode::kPermission);
    }
    CHECK(are_names_whole(*direct));
    collector->remove({});
    if (direct->manifest(texts[1])) bucket.remove("p/" + texts[1]);
  }
  open_prefix(bucket, "p/", {.grace = at_once})->remove({});
  CHECK(bucket.keys() == keys_of({"shared"}, {"kept"}));
}

TEST_CASE("the holder of a marker renews it, and stops if it is too late for that", "[remote]") {
  NEEDS("radosgw");
  Bucket bucket;
  const auto direct = open_prefix(bucket);
  const std::string digest = push_texts(*direct, "old", {"a"});
  const auto slow_listing = [](const ProxiedRequest& request) {
    const bool is_slow =
        request.target.ends_with("memimg%2F") || request.target.ends_with("prune-");
    return ProxyFault{.delay = std::chrono::milliseconds(is_slow ? 200 : 0)};
  };
  Proxy proxy(bucket.port(), slow_listing);
  BucketRules rules;
  rules.push.lease = rules.prune.lease = std::chrono::milliseconds(400);
  const auto late = open_through(proxy, bucket, rules);
  check_throws(ErrorCode::kIo, [&] { late->remove({{"old", digest}}); });
  check_throws(ErrorCode::kIo, [&] { push_texts(*late, "new", {"a"}); });
  CHECK(bucket.keys() == keys_of({"a"}, {"old"}));

  rules.push.lease = std::chrono::seconds(12);
  proxy.clear_log();
  proxy.set_rule([&](const ProxiedRequest& request) {
    return ProxyFault{.delay = request.target.ends_with("prune-") ? rules.push.lease / 8
                                                                  : std::chrono::milliseconds()};
  });
  push_texts(*open_through(proxy, bucket, rules), "new", {"a"});
  CHECK(std::ranges::count_if(proxy.log(), [](const ProxiedRequest& request) {
          return request.method == "PUT" && contains(request.target, "/push-");
        }) >= 2);
}

TEST_CASE("a deletion that got no answer stays claimed, as it may yet happen", "[remote]") {
  NEEDS("radosgw");
  Bucket bucket;
  const std::string digest = push_texts(*open_prefix(bucket), "old", {"doubtful", "plain"});
  const Proxy proxy(bucket.port(), [is_first = true](const ProxiedRequest& request) mutable {
    const bool fails =
        request.target.ends_with(key_of_text("doubtful")) && std::exchange(is_first, false);
    return ProxyFault{.status = fails ? 504 : 0};
  });
  CHECK(open_through(proxy, bucket)->remove({{"old", digest}}) == 13);
  const Words left = bucket.keys();
  REQUIRE(left.size() == 1);
  CHECK(left[0].starts_with("p/.memimg/prune-"));
  std::string claim;
  append(claim, claim_on(key_of_text("doubtful", "")));
  CHECK(bucket.get(left[0]) == claim);
}

TEST_CASE("a hold that meets a prune at any request keeps its blobs, or is refused",
          "[remote][threads]") {
  NEEDS("radosgw");
  Bucket bucket;
  const auto direct = open_prefix(bucket);
  bool has_met = true;
  for (int at = 0; has_met; at += stride()) {
    CAPTURE(at);
    const std::string digest = push_texts(*direct, "old", {"a"});
    std::atomic<bool> is_waiting = false;
    const Proxy proxy(bucket.port(), [&](const ProxiedRequest& request) {
      if (request.target.ends_with("prune-")) is_waiting = true;
      return ProxyFault{};
    });
    const auto reader = open_through(proxy, bucket);
    std::future<Repository::Hold> hold;
    has_met = prune_with_pause(bucket, {{"old", digest}}, at, [&] {
      hold = std::async(std::launch::async,
                        [&] { return reader->hold(manifest_of_texts({"a"}), "old"); });
      while (!is_waiting &&
             hold.wait_for(std::chrono::milliseconds(1)) != std::future_status::ready) {
      }
    });
    bool is_held = false;
    try {
      is_held = has_met && hold.get() != nullptr;
    } catch (const Error& error) {
      CHECK(error.code() == ErrorCode::kNotFound);
    }
    CHECK((!is_held || direct->has_blob(blob_of_text("a"))));
    CHECK((is_held || at > 0));
  }
}

TEST_CASE("of two watches that take one number at once, the second is told", "[remote][threads]") {
  NEEDS("minio");
  Bucket bucket(Bucket::Server::kMinio);
  const auto direct = open_prefix(bucket);
  put_texts(*direct, {"ours"});
  // The rival comes after the number was seen to be free.
  const Proxy proxy(bucket.port(), [&](const ProxiedRequest& request) {
    if (request.method == "PUT" && request.target.ends_with("/000001"))
      push_texts(*direct, "000001", {"theirs"});
    return ProxyFault{};
  });
  check_throws(ErrorCode::kBusy, [&] {
    open_through(proxy, bucket)->publish({"000001", "latest"}, manifest_of_texts({"ours"}), "");
  });
  CHECK(bucket.get("p/000001") == manifest_of_texts({"theirs"}).text().bytes);
}

}  // namespace memimg::test
