// Chains after a tool has followed, made, dropped or rewritten their links.
#include "test/support/recording.h"

namespace memimg::test {
namespace {

// Each copies the folder $1 to $2.
std::string any_copier() {
  const std::string for_each_link = R"(cp -a "$1" "$2"; find "$2" -type l | while read -r link; do
                                         to=$(readlink "$link"); rm "$link"; )";
  return GENERATE_COPY(as<std::string>(), R"(cp -rL "$1" "$2")", R"(cp -al "$1" "$2")",
                       R"(cp -rs "$1" "$2")", for_each_link + "done",
                       for_each_link + R"(printf %s "$to" > "$link"; done)",
                       for_each_link + R"(printf %s "$to" > "$link.rclonelink"; done)");
}

TEST_CASE("a copied chain is read and changed, and its original is not", "[store]") {
  Recording recording;
  recording.take_chain(4, storing(Compression::kNone, /*share_pages=*/true));
  recording.take("branch", "1");
  const std::string copier = any_copier();
  CAPTURE(copier);
  const Scratch elsewhere;
  const std::string copy = elsewhere / "copy";
  shell(copier, {recording.scratch / "chain", copy});
  const Words original = fingerprint_files(recording.path(""));
  for (const char* name : {"1", "2", "3", "4"}) recording.check_exact(name, copy + "/" + name);
  shell(R"(tar -chf "$1.tar" -C "$1" 1 2 3 4)", {copy});
  recording.check_exact("4", copy + ".tar");

  memimg({"prune", copy + "/4", "--keep", "2"});
  CHECK(Snapshot::open(copy + "/4").chain().size() == 2);
  for (const char* name : {"3", "4", "branch"}) recording.check_exact(name, copy + "/" + name);
  try_memimg({"dedup", copy + "/branch"});
  memimg({"verify", copy + "/branch"});
  memimg({"verify", copy + "/4"});
  CHECK(fingerprint_files(recording.path("")) == original);
}

TEST_CASE("a watch goes on in a copy of its store", "[store]") {
  Recording recording;
  const Disabled disabled("bpf");
  const auto watch_into = [&](const std::string& store) {
    recording.change();
    recording.remember(store);
    memimg({"watch", recording.puppet.id(), "-D", recording.path(store), "--every", "1ms",
            "--count", "4", "--keep", "3"});
  };
  watch_into("store");
  const std::string copier = any_copier();
  CAPTURE(copier);
  shell(copier, {recording.path("store"), recording.path("copy")});
  watch_into("copy");
  CHECK(list_directory(recording.path("copy")) == Words{"000006", "000007", "000008", "latest"});
  for (const std::string store : {"store", "copy"})
    recording.check_exact(store, recording.path(store + "/latest"));
}

TEST_CASE("a level that holds its ancestors is pruned without losing one that is needed",
          "[store]") {
  Recording recording;
  const Range spare = recording.puppet.map_filled(kPage, 77);
  recording.take_chain(3);
  // A page that only the first level has makes the prune rewrite the fourth.
  recording.puppet.fill(spare, 78);
  recording.take("3b", "3");
  recording.puppet.fill(spare, 77);
  recording.take("4", "3b", storing(Compression::kNone, /*share_pages=*/true));
  shell(R"(cd "$1"; mkdir 4/memimg-levels; mv 1 2 3 3b 4/memimg-levels
           ln -sfn memimg-levels/3b 4/parent)",
        {recording.path("")});
  const std::string inner = "4/memimg-levels/";
  recording.take("branch", inner + "2");
  recording.take("5", "4");
  shell(R"(tar -cf "$1.tar" -C "$1" .)", {recording.path("4")});
  recording.check_exact("4", recording.path("4.tar"));

  const int keep = GENERATE(1, 2, 3);
  CAPTURE(keep);
  memimg({"prune", recording.path("5"), "--keep", std::to_string(keep)});
  CHECK(std::ssize(Snapshot::open(recording.path("5")).chain()) == keep);
  for (const char* name : {"4", "5", "branch"}) recording.check_exact(name);
  if (keep == 2) CHECK(list_directory(recording.path(inner)) == Words{"1", "2"});
  if (keep == 3) recording.check_exact("3b", recording.path(inner + "3b"));

  shell(R"(rm -r "$1")", {recording.path("branch")});
  memimg({"prune", recording.path("5"), "--keep", "1"});
  CHECK(list_directory(recording.path("")) == Words{"4.tar", "5"});
  recording.check_exact("5");
}

TEST_CASE("the stored sample with link files opens whole", "[store]") {
  const Scratch scratch;
  const std::string archive = test_data("x86_64-memimg-nested.tar.gz");
  output_of({"tar", "-xf", archive, "-C", scratch.path()});
  for (const std::string& source : {archive, scratch / "x86_64-memimg-nested/latest"}) {
    CHECK(verify(source).faults.empty());
    CHECK(Snapshot::open(source).chain().size() == 3);
  }
}

TEST_CASE("CRIU's pages are not taken from a link that leads out", "[store]") {
  const Scratch scratch;
  shell(R"(tar -xf "$1" -C "$2"; cd "$2"; pages=$(find "$PWD" -name pages-1.img)
           mv "$pages" outside; ln -s "$PWD/outside" "$pages"; ln -s "${pages%/*}" level)",
        {test_data("aarch64-criu3.17-full.tar.gz"), scratch.path()});
  CHECK(try_memimg({"verify", scratch / "level"}).status == 1);
}

}  // namespace
}  // namespace memimg::test
