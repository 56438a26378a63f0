// Pushes, pulls and reads, while the network or the server goes wrong.
#include <csignal>
#include <set>

#include "test/support/far_store.h"
#include "test/support/recording.h"

namespace memimg::test {
namespace {

// A checkpoint "1" whose level has three parts.
struct LargeRecording : Recording {
  LargeRecording() : Recording(36 * kMiB / kPage) {
    puppet.fill(arena, 9);
    dump(puppet.pid(), path("1"));
    remember("1");
  }
};

ProxyFault refusal(int status) { return {.status = status, .headers = {{"retry-after", "0"}}}; }

TEST_CASE("passing faults give the right bytes", "[operations][threads]") {
  WITH_EACH_FAR_STORE(far);
  Recording recording;
  recording.take_chain(2);
  const std::vector<ProxyFault> faults{refusal(429),
                                       refusal(503),
                                       {.drop_range = true},
                                       {.cut_response_after = 0},
                                       {.cut_response_after = 100},
                                       {.corrupt_at = 50}};
  // Each request for a blob fails once, in the next of those ways.
  auto seen = std::make_shared<std::set<std::string>>();
  far.proxy.set_rule([&faults, seen](const ProxiedRequest& request) {
    const std::string what = request.method + request.target + request.header("range");
    const bool is_first = contains(request.target, "/blobs/sha256") && seen->insert(what).second;
    return is_first ? faults[seen->size() % faults.size()] : ProxyFault();
  });
  far.push(recording.path("2"), "2");
  CHECK(compare(read_memory(Snapshot::open(far.url("2"), far.opening()), recording.arena),
                recording.expected["2"]) == "same");
  memimg(far.reading({"pull", far.url("2"), "-D", recording.path("out")}));
  recording.check_exact("2", recording.path("out"));
  far.proxy.set_rule({});  // After which no other thread looks at either.
  CHECK(seen->size() >= faults.size());
}

TEST_CASE("a blob that is changed, cut, swapped or gone is an error", "[operations]") {
  WITH_EACH_FAR_STORE(far);
  Recording recording;
  recording.take_chain(2);
  far.push(recording.path("2"), "2");
  memimg({"push", recording.path("2"), far.url("plain")});
  const auto check_noticed = [&](const std::string& name) {
    CHECK(try_memimg(far.reading({"verify", far.url(name)})).status == 1);
    check_refused(far.reading({"pull", far.url(name), "-D", recording.path("out")}), "sha256");
    CHECK_FALSE(status_of(recording.path("out")));
    shell(R"(rm -rf "$1")", {recording.path(".out.partial")});
  };
  for (const std::string name : {"2", "plain"}) {
    const Json layers = far.manifest(name)["layers"];
    for (const size_t layer : {0, 3}) {
      const std::string digest = layers[layer]["digest"];
      const std::string right = far.blob(digest);
      Words wrongs{right, right, right.substr(0, right.size() - 1)};
      wrongs[0][30] ^= 1;
      wrongs[1].back() ^= 1;
      if (name == "2") {
        // The same plain text under a new file key, as anyone with the public key can make.
        write_file(recording.scratch / "blob", right);
        wrongs.push_back(shell(R"(age -d -i "$1" "$2" | age -r "$3")",
                               {far.key.path, recording.scratch / "blob", far.key.recipient}));
      }
      for (const std::string& wrong : wrongs) {
        CAPTURE(name, layer, &wrong - wrongs.data());
        far.replace_blob(digest, wrong);
        check_noticed(name);
      }
      far.replace_blob(digest, right);
    }
    memimg(far.reading({"verify", far.url(name)}));
  }
  const std::string part = far.manifest("plain")["layers"][1]["digest"];
  far.replace_blob(part, std::string(far.blob(part).size(), 'x'));
  CHECK(contains(try_memimg({"verify", far.url("plain")}).out, "delete that from the server"));
  far.remove_blob(part);
  far.proxy.clear_log();
  check_noticed("plain");
  CHECK(far.proxy.log().size() < 50);
  // Another push finds the loss, and mends it.
  CHECK(memimg_json({"push", recording.path("2"), far.url("plain")})["levels_sent"] == 1);
  memimg({"verify", far.url("plain")});
}

TEST_CASE("a server that refuses is not taken for damage", "[operations]") {
  NEEDS("docker-registry", "age");
  FarStore far(FarStore::Kind::kRegistry);
  Recording recording;
  recording.take("1", "");
  far.push(recording.path("1"), "1");
  const std::string part = far.manifest("1")["layers"][1]["digest"];
  far.proxy.set_rule([&](const ProxiedRequest& request) {
    return contains(request.target, part) ? refusal(403) : ProxyFault();
  });
  const Outcome verified = try_memimg(far.reading({"verify", far.url("1")}));
  CHECK(verified.status == 1);
  CHECK(verified.out.empty());
  CHECK(try_memimg(far.reading({"core", far.url("1"), "--salvage", "-o", "/dev/null"})).status ==
        1);
}

// Runs `arguments` until one part has moved and the others hang, and kills it.
void kill_after_one_part(FarStore& far, Words arguments, bool (*is_transfer)(const ProxiedRequest&),
                         const std::function<bool()>& has_landed) {
  far.proxy.clear_log();
  far.proxy.set_rule([=, passed = false](const ProxiedRequest& request) mutable {
    const std::string range = request.header("range");
    const bool is_large = request.header("content-length").size() == 8 ||
                          range.size() == std::string_view("bytes=0-16777216").size();
    if (!is_transfer(request) || !is_large) return ProxyFault();
    return ProxyFault{.hang = std::exchange(passed, true)};
  });
  arguments.insert(arguments.begin(), built("memimg"));
  Child command(arguments);
  REQUIRE(eventually(has_landed));
  kill(command.pid(), SIGKILL);
  command.wait();
  far.proxy.set_rule({});
  far.proxy.clear_log();
}

TEST_CASE("a killed push or pull leaves no name, and goes on where it ended", "[operations]") {
  WITH_EACH_FAR_STORE(far);
  const LargeRecording recording;
  const uint64_t part = 16 * kMiB;
  const Words push{"push", recording.path("1"), far.url("1"), "--encrypt-to", far.key.recipient};
  kill_after_one_part(far, push, is_blob_upload, [&] {
    return std::ranges::any_of(far.proxy.log(), [&](const ProxiedRequest& request) {
      return request.request_bytes > part && request.status / 100 == 2;
    });
  });
  check_refused({"info", far.url("1")}, "there is no");
  memimg(push);
  CHECK(far.bytes_sent() < recording.arena.size() - part + 2 * kMiB);

  const std::string out = recording.path("out");
  const Words pull = far.reading({"pull", far.url("1"), "-D", out});
  const std::string pages = read_file(recording.path("1") + "/pages-1.img");
  kill_after_one_part(far, pull, is_blob_read, [&] {
    const std::string partial = recording.path(".out.partial/pages-1.img");
    const std::string sofar = status_of(partial) ? read_file(partial) : "";
    return sofar.size() == pages.size() && (sofar.compare(0, part, pages, 0, part) == 0 ||
                                            sofar.compare(part, part, pages, part, part) == 0);
  });
  CHECK_FALSE(status_of(out));
  memimg(pull);
  CHECK(far.bytes_fetched() < recording.arena.size() - part + 2 * kMiB);
  recording.check_exact("1", out);
}

TEST_CASE("a little is fetched for a little, and all of it once", "[operations][threads]") {
  NEEDS("docker-registry", "age");
  FarStore far(FarStore::Kind::kRegistry);
  const LargeRecording recording;
  far.push(recording.path("1"), "1");
  far.proxy.clear_log();
  const Snapshot snapshot = Snapshot::open(far.url("1"), far.opening());
  CHECK(read_memory(snapshot, pages(recording.arena, 5000)) ==
        recording.expected.at("1").substr(5000 * kPage, kPage));
  CHECK(far.bytes_fetched() < kMiB);
  CHECK(compare(read_memory(snapshot, recording.arena), recording.expected.at("1")) == "same");
  CHECK(far.bytes_fetched() < recording.arena.size() + 2 * kMiB);
  CHECK(far.proxy.log().size() < 100);
}

TEST_CASE("a push beside a prune sends again what that removed", "[operations]") {
  NEEDS("radosgw", "age");
  FarStore far(FarStore::Kind::kBucket);
  Recording recording;
  recording.take("1", "");
  recording.take("2", "1");
  recording.take("other", "");
  for (const std::string name : {"1", "other"}) far.push(recording.path(name), name);
  // It has found its parent under the name "1" by the time that it uploads.
  std::atomic<bool> is_pruned = false;
  far.proxy.set_rule([&](const ProxiedRequest& request) {
    return is_blob_upload(request) && !is_pruned ? ProxyFault{.status = 503} : ProxyFault();
  });
  far.proxy.clear_log();
  Child push({built("memimg"), "push", recording.path("2"), far.url("2"), "--encrypt-to",
              far.key.recipient, "--json"});
  REQUIRE(eventually([&] { return std::ranges::any_of(far.proxy.log(), is_blob_upload); }));
  CHECK(memimg_json({"prune", far.url(), "--keep", "1"})["bytes_freed"] > 0);
  is_pruned = true;
  CHECK(Json::parse(push.wait().out)["levels_sent"] == 2);
  memimg(far.reading({"verify", far.url("2")}));
}

// After its first checkpoint, the watch takes one only when `is_due`.
void checkpoint_when(WatchOptions& options, std::function<bool()> is_due) {
  options.every = std::chrono::hours(1);
  options.poll = [is_due = std::move(is_due)] {
    return is_due() ? WatchOptions::Request::kCheckpointNow : WatchOptions::Request::kNone;
  };
}

TEST_CASE("a watch goes on through an outage, and then catches up", "[operations][threads]") {
  WITH_EACH_FAR_STORE(far);
  Recording recording;
  std::atomic<bool> is_out = true;
  far.proxy.set_rule(
      [&](const ProxiedRequest& /*request*/) { return is_out ? refusal(503) : ProxyFault(); });
  WatchOptions options;
  options.every = std::chrono::milliseconds(1);
  options.count = 4;
  options.push = far.url("node");
  options.recipients = {far.key.recipient};
  size_t taken = 0;
  Words pushed;
  options.on_checkpoint = [&](const StoreResult& /*result*/, int /*signal*/) {
    recording.remember(std::to_string(++taken));
    recording.change();
    CHECK(pushed.empty());
    is_out = taken < 4;
  };
  options.on_pushed = [&](const PushResult& result) {
    CHECK(result.levels_sent == 1);
    pushed.push_back(result.url);
  };
  watch(recording.puppet.pid(), recording.path("store"), options);
  REQUIRE(pushed.size() == 4);
  CHECK(pushed[2] == far.url("node-000003"));
  pushed.push_back(far.url("node"));
  for (size_t i = 0; i < pushed.size(); ++i) {
    CHECK(compare(read_memory(Snapshot::open(pushed[i], far.opening()), recording.arena),
                  recording.expected[std::to_string(std::min<size_t>(i + 1, 4))]) == "same");
  }

  // One with a new store takes none of those names, and a failure at the end is no success.
  const Words another{"watch",  recording.puppet.id(), "--count", "1",
                      "--push", far.url("node"),       "-D",      recording.path("new")};
  CHECK(contains(memimg(another), "node-000005"));
  far.proxy.set_rule([](const ProxiedRequest& /*request*/) { return refusal(403); });
  const Outcome refused = try_memimg(another);
  CHECK(refused.status == 1);
  CHECK(contains(refused.err, "000002 is stored but not pushed"));
}

TEST_CASE("a watch tells of an outage that outlasts what it keeps", "[operations]") {
  NEEDS("docker-registry", "age");
  FarStore far(FarStore::Kind::kRegistry);
  Recording recording;
  std::atomic<bool> is_out = true;
  std::atomic<bool> has_begun = false;
  // The first push lasts until its checkpoint is gone.
  far.proxy.set_rule([&](const ProxiedRequest& request) {
    if (!is_out || request.method != "POST") return ProxyFault();
    has_begun = true;
    eventually([&] { return !status_of(recording.path("store/000001")); });
    return refusal(403);
  });
  WatchOptions options;
  options.count = 3;
  options.keep = 1;
  options.push = far.url("node");
  checkpoint_when(options, [&] {
    return !is_out || (has_begun && !status_of(recording.path("store/000002")));
  });
  std::string told;
  options.on_push_postponed = [&](const Error& why) {
    told += why.what();
    is_out = false;
  };
  options.on_pushed = [&](const PushResult& result) { told += Json(result.warnings).dump(); };
  watch(recording.puppet.pid(), recording.path("store"), options);
  far.proxy.set_rule({});
  CHECK(contains(told, "403"));
  CHECK(contains(told, "had left the store unpushed"));
}

TEST_CASE("a watch that meets another at its URL warns, and leaves it its names", "[operations]") {
  WITH_EACH_FAR_STORE(far);
  Recording recording;
  Recording rival;
  WatchOptions options;
  options.count = 3;
  options.push = far.url("node");
  size_t taken = 0;
  std::vector<PushResult> pushed;
  options.on_checkpoint = [&](const StoreResult& /*result*/, int /*signal*/) { ++taken; };
  options.on_pushed = [&](const PushResult& result) {
    pushed.push_back(result);
    if (pushed.size() > 1) return;
    memimg({"watch", rival.puppet.id(), "-D", rival.path("store"), "--count", "1", "--push",
            far.url("node")});
  };
  checkpoint_when(options, [&] { return pushed.size() == taken; });
  watch(recording.puppet.pid(), recording.path("store"), options);
  REQUIRE(pushed.size() == 3);
  CHECK(Snapshot::open(far.url("node-000002")).processes().at(0).pid == rival.puppet.pid());
  CHECK(pushed[1].url == far.url("node-000003"));
  CHECK(contains(Json(pushed[1].warnings).dump(), "give each watch its own name"));
  CHECK(pushed[2].warnings.empty());
}

TEST_CASE("a watch whose parent is pruned away begins a new chain", "[operations]") {
  NEEDS("radosgw", "age");
  const FarStore far(FarStore::Kind::kBucket);
  Recording recording;
  for (const std::string name : {"base", "other"}) {
    recording.take(name, "");
    memimg({"push", recording.path(name), far.url(name)});
  }
  memimg({"watch", recording.puppet.id(), "-D", recording.path("idle"), "--count", "1", "--parent",
          far.url("base")});
  WatchOptions options;
  options.count = 2;
  options.dump.store.parent = far.url("base");
  options.dump.store.progress = [&, is_pruned = false](uint64_t /*done*/,
                                                       uint64_t /*total*/) mutable {
    if (!std::exchange(is_pruned, true)) prune(far.url(), {});
    return true;
  };
  options.dump.capture.timeout = std::chrono::seconds(60);
  options.push = far.url("node");
  bool has_failed = false;
  options.on_push_postponed = [&](const Error& why) {
    has_failed = contains(why.what(), "is skipped");
  };
  checkpoint_when(options, [&] { return has_failed; });
  watch(recording.puppet.pid(), recording.path("store"), options);
  recording.remember("now");
  recording.check_exact("now", far.url("node"));

  // So does one that is started again.
  CHECK(contains(
      try_memimg({"watch", recording.puppet.id(), "-D", recording.path("idle"), "--count", "1"})
          .err,
      "begins a new chain"));
  recording.check_exact("now", recording.path("idle/latest"));
}

TEST_CASE("a watch begins a new chain at a registry's own limit", "[operations]") {
  NEEDS("docker-registry", "age");
  FarStore far(FarStore::Kind::kRegistry);
  const ProxyFault too_long = GENERATE(
      ProxyFault{.status = 413},
      ProxyFault{.status = 400, .body = R"({"errors": [{"code": "MANIFEST_REFERENCE_LIMIT"}]})"});
  far.proxy.set_rule([=](const ProxiedRequest& request) {
    return occurrences(request.body, "memimg.level") > 2 ? too_long : ProxyFault();
  });
  Recording recording;
  WatchOptions options;
  options.count = 4;
  options.push = far.url();
  size_t taken = 0;
  Words told;
  options.on_checkpoint = [&](const StoreResult& /*result*/, int /*signal*/) { ++taken; };
  options.on_pushed = [&](const PushResult& result) {
    told.push_back(std::to_string(result.levels));
  };
  options.on_push_postponed = [&](const Error& why) {
    told.emplace_back(contains(why.what(), "prune the chain") ? "too long" : why.what());
  };
  checkpoint_when(options, [&] { return told.size() == taken; });
  watch(recording.puppet.pid(), recording.path("store"), options);
  CHECK(told == Words{"1", "2", "too long", "1"});
}

TEST_CASE("a watch that prunes its store sends each level once, and bounds the chain",
          "[operations]") {
  NEEDS("docker-registry", "age");
  const FarStore far(FarStore::Kind::kRegistry);
  Recording recording(1024);
  recording.puppet.fill(recording.arena, 1);
  WatchOptions options;
  options.count = 14;
  options.keep = 2;
  options.push = far.url();
  uint64_t taken = 0;
  std::vector<PushResult> pushed;
  options.on_checkpoint = [&](const StoreResult& /*result*/, int /*signal*/) {
    recording.remember(std::to_string(++taken));
    recording.puppet.fill(pages(recording.arena, 0, 200), taken + 1);
  };
  options.on_pushed = [&](const PushResult& result) { pushed.push_back(result); };
  checkpoint_when(options, [&] { return pushed.size() == taken; });
  watch(recording.puppet.pid(), recording.path("store"), options);
  REQUIRE(pushed.size() == 14);
  CHECK(pushed[4].levels == 5);
  CHECK(pushed.back().levels < 14);
  CHECK(std::ranges::count(pushed, 1U, &PushResult::levels_sent) >= 12);
  for (size_t i = 0; i < pushed.size(); ++i)
    recording.check_exact(std::to_string(i + 1), pushed[i].url);
  recording.check_exact("14", far.url());
}

}  // namespace
}  // namespace memimg::test
