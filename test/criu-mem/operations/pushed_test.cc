// What a prune or a watch may take from a URL, and what a push may call a success.
#include <memimg/remote.h>

#include "images/remote/catalog.h"
#include "test/support/far_store.h"
#include "test/support/recording.h"

namespace memimg::test {
namespace {

Words removed_names(const PruneResult& result) {
  Words names;
  for (const std::string& url : result.removed)
    names.push_back(url.substr(url.find_last_of(":/") + 1));
  std::ranges::sort(names);
  return names;
}

// Takes one full checkpoint, as a node with a new disk does, and returns its URL.
std::string watch_once(const FarStore& far, const Recording& recording) {
  const Scratch store;
  WatchOptions options;
  options.count = 1;
  options.push = far.url("node");
  std::string url;
  options.on_pushed = [&](const PushResult& result) { url = result.url; };
  watch(recording.puppet.pid(), store / "new", options);
  return url;
}

// Makes it look as if a clock that was off by `error` had dated the checkpoint, and as if its push
// had noted that `lead`.
void misdate(const FarStore& far, const std::string& name, std::chrono::nanoseconds error,
             std::optional<std::chrono::seconds> lead = {}) {
  const auto repository = Repository::open(RemoteUrl::parse(far.url()), {});
  CheckpointManifest manifest = find_checkpoint(*repository, name).value().manifest;
  manifest.time_ns += error.count();
  manifest.clock_lead = lead.value_or(manifest.clock_lead);
  REQUIRE(repository->publish({name}, manifest.to_oci(), "").empty());
}

TEST_CASE("a prune goes by a watch's numbers and by ancestry, not by a clock that was wrong",
          "[operations]") {
  WITH_EACH_FAR_STORE(far);
  Recording recording;
  for (int i = 0; i < 3; ++i) watch_once(far, recording);
  misdate(far, "node-000001", std::chrono::minutes(10), std::chrono::minutes(10));
  CHECK(removed_names(prune(far.url("node"), {.keep = 2, .progress = {}})) == Words{"node-000001"});

  recording.take_chain(2);
  for (const std::string name : {"1", "2"}) far.push(recording.path(name), name);
  misdate(far, "2", -std::chrono::minutes(10));
  CHECK(removed_names(prune(far.url("2"), {.keep = 1, .progress = {}})) == Words{"1"});
}

TEST_CASE("older checkpoints that are copied in under higher numbers displace nothing",
          "[operations]") {
  WITH_EACH_FAR_STORE(far);
  Recording recording;
  for (int i = 0; i < 2; ++i) watch_once(far, recording);
  misdate(far, "node-000002", -std::chrono::minutes(10));
  const PruneResult result = prune(far.url("node"), {.keep = 1, .progress = {}});
  CHECK(result.removed.empty());
  CHECK(contains(Json(result.warnings).dump(), "2 checkpoints are kept"));
}

TEST_CASE("a push notes that its clock is slow, and a prune then keeps both", "[operations]") {
  NEEDS("docker-registry", "age");
  FarStore far(FarStore::Kind::kRegistry);
  Recording recording;
  for (const std::string name : {"first", "second"}) recording.take(name, "");
  far.push(recording.path("first"), "first");
  const std::string date =
      shell("LC_ALL=C date -u -d '20 minutes' '+%a, %d %b %Y %T GMT' | tr -d '\\n'");
  far.proxy.set_rule([=](const ProxiedRequest& /*request*/) {
    return ProxyFault{.headers = {{"date", date}}};
  });
  far.push(recording.path("second"), "second");
  far.proxy.set_rule({});
  misdate(far, "second", -std::chrono::minutes(10));
  const PruneResult result = prune(far.url(), {.keep = 1, .progress = {}});
  CHECK(result.removed.empty());
  CHECK(contains(Json(result.warnings).dump(), "set the nodes' clocks"));
}

TEST_CASE("a checkpoint keeps its time in every copy, so a late copy is the one to go",
          "[operations]") {
  NEEDS("docker-registry", "age");
  const FarStore far(FarStore::Kind::kRegistry);
  Recording recording;
  for (const std::string name : {"old", "new"}) recording.take(name, "");
  for (const std::string name : {"old", "new"})
    memimg({"push", recording.path(name), far.url(name)});
  const auto time = list_pushed(far.url("old"), {}).checkpoints.at(0).time;
  memimg({"pull", far.url("old"), "-D", recording.path("pulled")});
  memimg({"flatten", recording.path("old"), "-D", recording.path("flat")});
  memimg({"core", recording.path("old"), "-o", recording.path("core")});
  memimg({"push", far.url("old"), far.url("mirrored")});
  for (const std::string copy : {"pulled", "flat", "core"}) far.push(recording.path(copy), copy);
  for (const std::string copy : {"mirrored", "pulled", "flat", "core"}) {
    CAPTURE(copy);
    CHECK(list_pushed(far.url(copy), {}).checkpoints.at(0).time == time);
  }
  CHECK(removed_names(prune(far.url(), {.keep = 1, .progress = {}})) ==
        Words{"core", "flat", "mirrored", "old", "pulled"});
}

TEST_CASE("a checkpoint that lacks a blob does not take a sound one's place", "[operations]") {
  WITH_EACH_FAR_STORE(far);
  Recording recording;
  for (const std::string name : {"a", "b", "c"}) {
    recording.take(name, "");
    far.push(recording.path(name), name);
  }
  far.remove_blob(far.manifest("c")["layers"][1]["digest"]);
  const PruneResult result = prune(far.url(), {.keep = 1, .progress = {}});
  CHECK(removed_names(result) == Words{"a"});
  CHECK(contains(Json(result.warnings).dump(), "lacks its blob"));
}

TEST_CASE("a watch that is not shown the names there replaces none", "[operations]") {
  WITH_EACH_FAR_STORE(far);
  const Recording recording;
  for (int i = 0; i < 2; ++i) watch_once(far, recording);
  prune(far.url(), {.keep = 1, .progress = {}});
  const Json before = far.manifest("node-000002");
  const auto answer_listings = [&](const ProxyFault& answer) {
    far.proxy.set_rule([=](const ProxiedRequest& request) {
      return contains(request.target, "list") && !contains(request.target, "memimg") ? answer
                                                                                     : ProxyFault();
    });
  };
  answer_listings({.status = 403});
  CHECK(watch_once(far, recording) == far.url("node-000003"));

  // A listing that is out of date has only the first.
  answer_listings(
      {.status = 200,
       .body = far.is_bucket()
                   ? "<ListBucketResult><IsTruncated>false</IsTruncated><Contents><Key>app/"
                     "node-000001</Key><Size>1</Size></Contents></ListBucketResult>"
                   : R"({"tags": ["node-000001"]})"});
  CHECK(watch_once(far, recording) == far.url("node-000004"));
  CHECK(far.manifest("node-000002") == before);
}

TEST_CASE("a push sends again what a registry collected as its manifest came", "[operations]") {
  NEEDS("docker-registry", "age");
  FarStore far(FarStore::Kind::kRegistry);
  Recording recording;
  recording.take("1", "");
  // This registry checks a manifest's blobs, so one goes just after that.
  far.proxy.set_rule(
      [&far, doomed = std::string(), is_done = false](const ProxiedRequest& request) mutable {
        if (!doomed.empty() && !std::exchange(is_done, true)) far.remove_blob(doomed);
        if (request.method == "PUT" && contains(request.target, "/manifests/"))
          doomed = Json::parse(request.body)["layers"][1]["digest"];
        return ProxyFault();
      });
  memimg({"push", recording.path("1"), far.url("1")});
  recording.check_exact("1", far.url("1"));

  far.proxy.set_rule([](const ProxiedRequest& request) {
    return ProxyFault{
        .status = request.method == "PUT" && contains(request.target, "/manifests/") ? 201 : 0};
  });
  recording.take("2", "1");
  check_refused({"push", recording.path("2"), far.url("1"), "--network-timeout", "300ms"}, "after");
}

TEST_CASE("a prune leaves a bucket's blobs to whoever is reading them", "[operations][threads]") {
  NEEDS("minio", "age");
  const FarStore far(FarStore::Kind::kMinio);
  Recording recording(256);
  recording.puppet.fill(recording.arena, 1);
  for (const std::string name : {"old", "new"}) {
    recording.take(name, "");
    far.push(recording.path(name), name);
  }
  const Snapshot snapshot = Snapshot::open(far.url("old"), far.opening());
  CHECK(removed_names(prune(far.url(), {.keep = 1, .progress = {}})) == Words{"old"});
  CHECK(compare(read_memory(snapshot, recording.arena), recording.expected.at("old")) == "same");
}

TEST_CASE("a copy of an older level has that level's time", "[operations]") {
  NEEDS("docker-registry", "age");
  const FarStore far(FarStore::Kind::kRegistry);
  Recording recording;
  recording.take_chain(2);
  far.push(recording.path("2"), "2");
  const auto repository = Repository::open(RemoteUrl::parse(far.url()), {});
  CheckpointManifest manifest = find_checkpoint(*repository, "2").value().manifest;
  const std::string older = far.url("2") + "#" + manifest.pins().at(0);
  memimg({"push", older, far.url("keyless", "other")});

  for (PushedLevel& level : manifest.levels) level.time_ns = 0;
  REQUIRE(repository->publish({"2"}, manifest.to_oci(), "").empty());
  memimg(far.reading({"push", older, far.url("undated", "other")}));

  far.push(recording.path("1"), "1");
  const std::vector<PushedCheckpoint> copies = list_pushed(far.url("", "other"), {}).checkpoints;
  CHECK(std::ranges::count(copies, list_pushed(far.url("1"), {}).checkpoints.at(0).time,
                           &PushedCheckpoint::time) == 2);
}

}  // namespace
}  // namespace memimg::test
