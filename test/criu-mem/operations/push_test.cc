// Chains in a real registry and a real bucket. The target's own memory is the right answer.
#include <deque>

#include "test/support/far_store.h"
#include "test/support/recording.h"
#include "test/support/restorable.h"
#include "test/support/specimen.h"

namespace memimg::test {
namespace {

void check_far_exact(const FarStore& far, const Recording& recording, const std::string& name,
                     const std::string& source) {
  CAPTURE(name, source);
  CHECK(compare(read_memory(Snapshot::open(source, far.opening()), recording.arena),
                recording.expected.at(name)) == "same");
}

Words listed_names(const std::string& url) {
  Words names;
  const Json listing = memimg_json({"list", url});
  for (const Json& one : listing["checkpoints"])
    names.push_back(matches(one["url"], "([^:/]+)$").at(0));
  return names;
}

TEST_CASE("a pushed chain is read in place, pulled, and sent only once", "[operations][threads]") {
  WITH_EACH_FAR_STORE(far);
  Recording recording;
  recording.take("1", "");
  recording.take("2", "1", storing(Compression::kZstd, true));
  recording.take("3", "2");
  CHECK(far.push(recording.path("2"), "2")["levels_sent"] == 2);

  // Another node has only the public key, and a copy of the chain.
  far.lose_notes();
  far.proxy.clear_log();
  const Json pushed = far.push(recording.path("3"), "three");
  CHECK(pushed["levels_sent"] == 1);
  const uint64_t size = std::stoull(shell(R"(cat "$1"/*.img | wc -c)", {recording.path("3")}));
  CHECK(far.bytes_sent() <= size + size / 20 + 64 * kKiB);
  CHECK(far.push(recording.path("3"), "again")["bytes_sent"] == 0);
  CHECK(listed_names(far.url()) == Words{"2", "again", "three"});

  const std::vector<ChainLevel> levels = Snapshot::open(far.url("three"), far.opening()).chain();
  REQUIRE(levels.size() == 3);
  for (size_t i = 0; i < 3; ++i)
    check_far_exact(far, recording, std::to_string(3 - i), levels[i].source);
  CHECK(memimg_json(far.reading({"verify", far.url("three")}))["pages_checked"] ==
        memimg_json({"verify", recording.path("3")})["pages_checked"]);
  CHECK(memimg(far.reading({"report", far.url("three")})) ==
        memimg({"report", recording.path("3")}));

  const std::string out = recording.scratch / "out";
  memimg(far.reading({"pull", far.url("three"), "-D", out}));
  shell(R"(diff -r -x memimg-levels "$1" "$2")", {recording.path("3"), out});
  recording.check_exact("3", out);
  check_refused(far.reading({"pull", far.url("three"), "-D", out}), "already exists");
  check_refused({"info", far.url("none")}, "`memimg list`");
  check_refused({"dump", recording.puppet.id(), "-D", far.url("4")}, "only by a push");
}

TEST_CASE("age decrypts every blob, and none shows a secret without it", "[operations]") {
  WITH_EACH_FAR_STORE(far);
  Recording recording;
  recording.take("1", "");
  far.push(recording.path("1"), "1");
  const Json manifest = far.manifest("1");
  std::string stored = manifest.dump();
  std::string body;
  for (const Json& layer : manifest["layers"]) {
    write_file(recording.scratch / "blob", far.blob(layer["digest"]));
    stored += read_file(recording.scratch / "blob");
    body += output_of({"age", "-d", "-i", far.key.path, recording.scratch / "blob"});
  }
  for (const std::string file : {"/pages-1.img", "/memimg-hashes-1.img", "/files.img"})
    CHECK(contains(body, read_file(recording.path("1") + file)));
  for (const std::string secret : {"puppet", "pages-1", "libc"})
    CHECK_FALSE(contains(stored, secret));

  check_refused({"info", far.url("1")}, "give its key with --identity");
  check_refused({"info", far.url("1"), "--identity", AgeKey().path}, "not to any identity");
  // A copy to another name needs no key, and stays encrypted.
  memimg({"push", far.url("1"), far.url("copy", "other")});
  CHECK(memimg_json({"list", far.url("", "other")})["checkpoints"][0]["encrypted"] == true);
  check_far_exact(far, recording, "1", far.url("copy", "other"));
}

TEST_CASE("CRIU's own levels, holes and shared images make the round trip", "[operations]") {
  NEEDS("docker-registry", "age");
  const FarStore far(FarStore::Kind::kRegistry);
  const Specimen specimen;
  memimg({"dedup", specimen.newest()});
  memimg({"push", specimen.newest(), far.url("criu")});
  specimen.check_regions(far.url("criu"));
  memimg({"pull", far.url("criu"), "-D", specimen / "out"});
  specimen.check_regions(specimen / "out");
  const auto here = Snapshot::open(specimen.newest()).chain();
  const auto back = Snapshot::open(specimen / "out").chain();
  CHECK(back.at(0).time == here.at(0).time);
  CHECK(back.at(2).disk_bytes <= here.at(2).disk_bytes);

  const std::string large = pattern(kMiB, 7);
  write_file(specimen.newest() + "/tmpfs-dev-1.tar.gz.img", large);
  memimg({"import", specimen.newest(), "-D", specimen / "a"});
  memimg({"import", specimen.newest(), "-D", specimen / "b", "--parent", specimen / "a"});
  far.push(specimen / "a", "a");
  CHECK(far.push(specimen / "b", "b")["bytes_sent"] < large.size());
  memimg(far.reading({"verify", far.url("b")}));
  memimg(far.reading({"pull", far.url("b"), "-D", specimen / "c"}));
  CHECK(compare(read_file(specimen / "c/tmpfs-dev-1.tar.gz.img"), large) == "same");
}

TEST_CASE("skopeo mirrors a chain, and the registry's collector leaves it whole", "[operations]") {
  NEEDS("docker-registry", "age", "skopeo");
  const FarStore far(FarStore::Kind::kRegistry);
  Recording recording;
  recording.take_chain(2);
  far.push(recording.path("2"), "2");
  const Registry mirror;
  output_of({"skopeo", "--insecure-policy", "copy", "--src-tls-verify=false",
             "--dest-tls-verify=false", "docker://" + far.proxy.host() + "/app:2",
             "docker://" + mirror.host() + "/app:2"});
  recording.take("3", "2");
  const Words push{"push", recording.path("3"), mirror.url("app:3"), "--encrypt-to",
                   far.key.recipient};
  CHECK(memimg_json(push)["levels_sent"] == 1);
  CHECK(memimg_json({"prune", mirror.url("app"), "--keep", "1"})["removed"] ==
        Json::array({mirror.url("app:2")}));
  output_of({"env", "-u", "REGISTRY_AUTH_FILE", "docker-registry", "garbage-collect",
             "--delete-untagged", mirror.config()});
  check_far_exact(far, recording, "3", mirror.url("app:3"));
}

TEST_CASE("a parent at a URL gives only its hashes, and only when asked", "[operations]") {
  WITH_EACH_FAR_STORE(far);
  Recording recording(4096);
  recording.puppet.fill(recording.arena, 5);
  recording.take("1", "");
  far.push(recording.path("1"), "base");
  far.proxy.clear_log();
  const std::string child = recording.path("2");
  recording.puppet.fill(pages(recording.arena, 7, 3), 6);
  memimg(far.reading({"dump", recording.puppet.id(), "-D", child, "--parent", far.url("base")}));
  recording.remember("2");
  CHECK(far.bytes_fetched() < recording.arena.size() / 50);
  check_far_exact(far, recording, "2", child);

  // To whoever is sent the directory, the URL in it is only data.
  far.lose_notes();
  far.proxy.clear_log();
  check_refused(far.reading({"info", child}), "give --fetch");
  CHECK(far.proxy.log().empty());
  const Words elsewhere{"push", child, far.url("2", "other"), "--encrypt-to", far.key.recipient};
  check_refused(elsewhere, "give --fetch");
  memimg(far.reading({"verify", child, "--fetch"}));
  Words fetching = elsewhere;
  fetching.emplace_back("--fetch");
  memimg(fetching);
  check_far_exact(far, recording, "2", far.url("2", "other"));

  // The base's name may go, for as long as some checkpoint lists its level.
  CHECK(far.push(child, "2")["levels_sent"] == 1);
  memimg({"prune", far.url(), "--keep", "1"});
  CHECK(listed_names(far.url()) == Words{"2"});
  memimg(far.reading(
      {"dump", recording.puppet.id(), "-D", recording.path("3"), "--parent", child, "--fetch"}));
  recording.remember("3");
  far.proxy.clear_log();
  memimg(far.reading({"prune", recording.path("3"), "--keep", "1", "--fetch"}));
  CHECK(far.bytes_fetched() < recording.arena.size() / 50);
  CHECK_FALSE(status_of(child));
  memimg(far.reading({"flatten", recording.path("3"), "-D", recording.path("flat"), "--fetch"}));
  recording.check_exact("3", recording.path("flat"));
}

TEST_CASE("prune keeps the newest checkpoints of a URL, and frees the rest", "[operations]") {
  WITH_EACH_FAR_STORE(far);
  Recording recording;
  for (const std::string name : {"a", "b", "c"}) {
    recording.take(name, "");
    far.push(recording.path(name), name);
  }
  recording.take("d", "c");
  recording.take("e", "d");
  for (const std::string name : {"d", "e"}) far.push(recording.path(name), name);
  CHECK(listed_names(far.url("e")) == Words{"c", "d", "e"});
  CHECK(memimg_json({"prune", far.url(), "--keep", "1", "--dry-run"})["removed"].size() == 4);
  CHECK(memimg_json({"prune", far.url("e"), "--keep", "2"})["removed"] ==
        Json::array({far.url("c")}));
  const Json pruned = memimg_json({"prune", far.url(), "--keep", "1"});
  CHECK((pruned["bytes_freed"] > 2 * kPage) == far.is_bucket());
  CHECK(listed_names(far.url()) == Words{"e"});
  check_far_exact(far, recording, "e", far.url("e"));
}

TEST_CASE("a prune by name takes a watch's numbers, but not a user's dates", "[operations]") {
  WITH_EACH_FAR_STORE(far);
  Recording recording;
  const auto push_anew = [&](const std::string& name) {
    recording.take(name, "");
    far.push(recording.path(name), name);
  };
  const auto pruned = [&](const std::string& name) {
    return memimg_json({"prune", far.url(name), "--keep", "1"})["removed"];
  };
  for (const std::string name : {"20261222", "20261223", "latest", "n-20261222"}) push_anew(name);
  CHECK(pruned("latest").empty());
  memimg({"watch", recording.puppet.id(), "-D", recording.path("store"), "--count", "2", "--every",
          "1ms", "--push", far.url("n")});
  CHECK(pruned("n") == Json::array({far.url("n-20261223")}));
}

TEST_CASE("twenty pushers at once lose nothing", "[operations]") {
  WITH_EACH_FAR_STORE(far);
  Recording recording;
  recording.take("old", "");
  far.push(recording.path("old"), "old");
  for (int i = 0; i < 20; ++i) recording.take(std::to_string(i), "old");
  std::deque<Child> commands;
  for (int i = 0; i < 20; ++i) {
    const std::string name = std::to_string(i);
    Words push{built("memimg"), "push", recording.path(name), far.url(name)};
    if (i % 2 == 0) push.insert(push.end(), {"--encrypt-to", far.key.recipient});
    commands.emplace_back(push);
  }
  for (Child& command : commands) {
    const Outcome outcome = command.wait();
    CHECK(outcome.err == "");
    CHECK(outcome.status == 0);
  }
  for (int i = 0; i < 20; ++i)
    check_far_exact(far, recording, std::to_string(i), far.url(std::to_string(i)));
}

TEST_CASE("dedup sends nothing again, and what it has emptied is not pushed", "[operations]") {
  NEEDS("docker-registry", "age");
  const FarStore far(FarStore::Kind::kRegistry);
  Recording recording;
  recording.take("1", "");
  far.push(recording.path("1"), "1");
  recording.puppet.fill(recording.arena, 3);
  recording.take("2", "1", {.capture = {}, .store = {}, .auto_dedup = true});
  CHECK(far.push(recording.path("2"), "2")["levels_sent"] == 1);
  check_far_exact(far, recording, "2", far.url("2"));
  check_refused({"push", recording.path("1"), far.url("plain")}, "lacks pages");
}

TEST_CASE("a plain parent is not copied by a push that encrypts", "[operations]") {
  NEEDS("docker-registry", "age");
  const FarStore far(FarStore::Kind::kRegistry);
  Recording recording;
  recording.take("1", "");
  memimg({"push", recording.path("1"), far.url("base")});
  memimg({"dump", recording.puppet.id(), "-D", recording.path("2"), "--parent", far.url("base")});
  check_refused(
      {"push", recording.path("2"), far.url("2", "other"), "--encrypt-to", far.key.recipient},
      "is not encrypted");
  CHECK(contains(far.push(recording.path("2"), "2")["warnings"].dump(), "without encryption"));
}

TEST_CASE("another host takes plain HTTP only by a flag, and a plain push warns once",
          "[operations]") {
  NEEDS("docker-registry", "age");
  const FarStore far(FarStore::Kind::kRegistry);
  const ScopedVariables direct(std::map<std::string, std::string>{{"no_proxy", "*"}});
  Recording recording;
  recording.take("1", "");
  // This address leads to loopback, but does not look it.
  const std::string url = fmt::format("oci://0.0.0.0:{}/app:1", far.proxy.port());
  check_refused({"push", recording.path("1"), url}, "--plain-http");
  CHECK(far.proxy.log().empty());
  CHECK(try_memimg(
            {"push", recording.path("1"), url, "--plain-http", "--encrypt-to", far.key.recipient})
            .err == "");
  const Outcome watched =
      try_memimg({"watch", recording.puppet.id(), "-D", recording.path("store"), "--count", "2",
                  "--every", "1ms", "--push", url, "--plain-http"});
  CHECK(watched.status == 0);
  CHECK(occurrences(watched.err, "give --encrypt-to") == 1);
  CHECK(try_memimg({"push", recording.path("1"), far.url("2")}).err == "");
}

TEST_CASE("the stored sample of a bucket still opens", "[operations]") {
  NEEDS("radosgw");
  const Bucket bucket;
  const Specimen specimen("x86_64-memimg-format1");
  shell(R"(tar xf "$1" -C "$2")", {test_data("x86_64-memimg-pushed1.tar.gz"), specimen / ""});
  for (const std::string& key :
       matches(shell(R"(cd "$1"; find pushed -type f)", {specimen / ""}), "(.+)\\n"))
    bucket.put(key, read_file(specimen / key));
  for (const std::string name : {"plain", "encrypted"}) {
    const Words key{"--identity", specimen / "key.txt"};
    memimg({"verify", bucket.url("pushed/" + name), key[0], key[1]});
    memimg({"pull", bucket.url("pushed/" + name), "-D", specimen / name, key[0], key[1]});
    specimen.check_regions(specimen / name);
  }
}

TEST_CASE("a core is pushed as a checkpoint, and a damaged chain is not pushed", "[operations]") {
  NEEDS("docker-registry", "age");
  const FarStore far(FarStore::Kind::kRegistry);
  Recording recording;
  recording.take("1", "");
  memimg({"core", recording.path("1"), "-o", recording.scratch / "core"});
  far.push(recording.scratch / "core", "core");
  check_far_exact(far, recording, "1", far.url("core"));
  File::open(recording.path("1") + "/pages-1.img", O_WRONLY).write_at(kPage, bytes_of("damage"));
  check_refused({"push", recording.path("1"), far.url("1")}, "does not match its hash");
  CHECK(listed_names(far.url()) == Words{"core"});
}

TEST_CASE("a process is restored from a URL, in each way", "[operations]") {
  NEEDS("restoring");
  WITH_EACH_FAR_STORE(far);
  const Scratch scratch;
  const Survivor survivor;
  survivor.criu("dump", scratch / "1", {"--leave-running"});
  far.push(scratch / "1", "1");
  for (const Words& how :
       {Words{"restore", far.url("1")}, Words{"restore", far.url("1"), "--lazy"}}) {
    survivor.end();
    CHECK(memimg_json(far.reading(how))["pid"] == survivor.pid());
    survivor.check_memory();
  }
}

TEST_CASE("a restore from a URL waits for a compact working set, but not for a scattered one",
          "[operations]") {
  NEEDS("restoring", "docker-registry", "age");
  const FarStore far(FarStore::Kind::kRegistry);
  const Scratch scratch;
  const Shifter shifter(64);
  shifter.criu("dump", scratch / "1");
  far.push(scratch / "1", "1");
  const auto pages_before = [&](const std::string& ranges) {
    shifter.end();
    write_file(scratch / "hot", "memimg working set 1\n" + ranges);
    const Json result =
        memimg_json(far.reading({"restore", far.url("1"), "--working-set", scratch / "hot"}));
    CHECK(shifter.ask("check 1") == "wrong 0");
    return result["pages_before"].get<uint64_t>();
  };
  std::vector<std::string> lines;
  for (const Extent& extent : Snapshot::open(scratch / "1").memory().extents()) {
    if (extent.kind != ExtentKind::kStored || extent.range.size() < kMiB) continue;
    for (Address at = extent.range.start; at < extent.range.end; at += kPage)
      lines.push_back(fmt::format("{} {} {}\n", shifter.pid(), at, at + kPage));
  }
  constexpr size_t kUsed = 2000;
  REQUIRE(lines.size() >= 8 * kUsed);
  const auto every = [&](size_t stride) {
    std::string text;
    for (size_t i = 0; i < kUsed; ++i) text += lines[i * stride];
    return text;
  };
  const uint64_t always = pages_before("");
  CHECK(pages_before(every(1)) > always + kUsed - 10);
  CHECK(pages_before(every(8)) < always + kUsed / 4);
}

}  // namespace
}  // namespace memimg::test
