// Compression, shared pages, dedup, prune, and chains that are moved or in use.
#include <thread>

#include "criu-mem/operations/on_store.h"
#include "test/support/recording.h"

namespace memimg::test {
namespace {

TEST_CASE("compression shrinks what it can, and stores the rest raw", "[operations]") {
  const Scratch scratch;
  Puppet puppet;
  const Range soft = puppet.map_filled(8 * kMiB, 2);
  const Range hard = puppet.map_filled(2 * kMiB, 3);
  for (const std::string flag : {"--compress", "--compress=zstd"}) {
    const uint64_t bytes =
        memimg_json({"dump", puppet.id(), "-D", scratch / flag, flag})["bytes_written"];
    CHECK(bytes > hard.size());
    CHECK(bytes < hard.size() + soft.size() / 8);
    CHECK(contains(read_file(scratch / flag + "/pages-1.img"), pattern(kPage, 3)));
    check_matches(Snapshot::open(scratch / flag), truth_of(puppet.pid()));
  }
}

TEST_CASE("compression waits until the target runs again", "[operations]") {
  const Scratch scratch;
  Puppet puppet;
  puppet.map_filled(4 * kMiB, 2);
  std::string states;
  DumpOptions options = storing(Compression::kZstd);
  options.store.progress = [&](uint64_t /*done*/, uint64_t /*total*/) {
    const bool compressing = status_of(scratch / ".1.partial/pages-1.img").has_value();
    if (compressing) states += state_of(puppet.pid());
    return true;
  };
  dump(puppet.pid(), scratch / "1", options);
  CHECK(states.size() > 4);
  CHECK_FALSE(contains(states, "t"));
}

TEST_CASE("equal pages are stored once, across addresses, processes and levels", "[operations]") {
  const Scratch scratch;
  Puppet puppet;
  const Range range = puppet.map_filled(4 * kMiB, 1);
  const uint64_t count = range.size() / kPage;
  puppet.map_filled(range.size(), 1);
  const int child = puppet.fork_filling();
  const auto take = [&](const std::string& name, const Words& more) {
    Words command{"dump", puppet.id(), "--tree", "--share-pages", "-D", scratch / name};
    command.insert(command.end(), more.begin(), more.end());
    const uint64_t stored = memimg_json(command)["pages_stored"];
    for (const int pid : {puppet.pid(), child})
      check_matches(Snapshot::open(scratch / name), truth_of(pid), pid);
    return stored;
  };
  CHECK(take("1", {}) < count + 100);
  puppet.fill(range, 3);
  CHECK(take("2", {"--parent", scratch / "1"}) >= count);
  puppet.fill(range, 5);
  CHECK(take("3", {"--parent", scratch / "2", "--compress"}) >= count);
  // Bytes that only the grandparent has, at an address that it never had.
  puppet.map_filled(range.size(), 3);
  CHECK(take("4", {"--parent", scratch / "3"}) < 10);
  CHECK(contains(read_file(scratch / "4/inventory.img"), "\x08\xe8\x07"));  // Version 1000.

  memimg({"prune", scratch / "4", "--keep", "2"});
  check_matches(Snapshot::open(scratch / "4"), truth_of(puppet.pid()));
}

TEST_CASE("dedup frees space, and what it took is refused rather than zeros", "[operations]") {
  Recording recording(256);
  const DumpOptions options = storing(GENERATE(Compression::kNone, Compression::kLz4));
  recording.puppet.fill(recording.arena, 1);
  recording.take("1", "", options);
  recording.take("branch", "1", options);
  recording.puppet.fill(pages(recording.arena, 0, 128), 3);
  recording.take("2", "1", options);
  const uint64_t before = allocated_bytes(*status_of(recording.path("1/pages-1.img")));
  if (GENERATE(false, true)) {
    CHECK(dedup(recording.path("2")).bytes_freed >= 100 * kPage);
    CHECK(dedup(recording.path("2")).pages_released == 0);
  } else {
    recording.remember("3");
    memimg({"dump", recording.puppet.id(), "-D", recording.path("3"), "--parent",
            recording.path("2"), "--auto-dedup"});
    recording.check_exact("3");
  }
  CHECK(allocated_bytes(*status_of(recording.path("1/pages-1.img"))) <= before - 100 * kPage);
  recording.check_exact("2");
  CHECK(verify(recording.path("2")).faults.empty());
  for (const std::string name : {"1", "branch"}) {
    CHECK_FALSE(recording.check_exact_or_refused(name));
    check_refused({"core", recording.path(name), "-o", recording.scratch / "core"}, "dedup");
    check_refused({"flatten", recording.path(name), "-D", recording.scratch / "flat"}, "dedup");
    CHECK_FALSE(verify(recording.path(name)).faults.empty());
  }
  // A new child of the ancestor stores again what it can no longer inherit.
  recording.puppet.fill(recording.arena, 1);
  recording.take("late", "1");
  recording.check_exact("late");
}

TEST_CASE("levels that are pruned after dedup stay as readable as they were", "[operations]") {
  Recording recording;
  DumpOptions options = storing(Compression::kNone, GENERATE(false, true));
  options.auto_dedup = true;
  recording.puppet.fill(recording.arena, 1);
  recording.take_chain(5, options);
  for (const int keep : {4, 3, 2}) {
    const std::vector<Extent> before = Snapshot::open(recording.path("4")).memory().extents();
    prune(recording.path("5"), {static_cast<uint64_t>(keep), false, {}});
    CHECK(Snapshot::open(recording.path("4")).memory().extents().size() == before.size());
    recording.check_exact_or_refused("4");
    recording.check_exact("5");
  }
}

TEST_CASE("dedup refuses a pages file that a hard-linked copy shares", "[operations]") {
  Recording recording;
  recording.take_chain(2);
  shell(R"(cp -al "$1" "$2")", {recording.path("1"), recording.path("copy")});
  check_refused({"dedup", recording.path("2")}, "hard links");
  recording.check_exact("1", recording.path("copy"));
}

TEST_CASE("prune keeps the newest levels exact, and touches nothing else", "[operations]") {
  Recording recording;
  recording.take_chain(
      6, storing(GENERATE(Compression::kNone, Compression::kZstd), GENERATE(false, true)));
  recording.take("unrelated", "");
  const Words before = fingerprint_files(recording.path(""));
  CHECK(memimg_json({"prune", recording.path("6"), "--keep", "2", "--dry-run"})["removed"].size() ==
        4);
  CHECK(fingerprint_files(recording.path("")) == before);

  SECTION("alone") {
    memimg({"prune", recording.path("6"), "--keep", "2"});
    CHECK(list_directory(recording.path("")) == Words{"5", "6", "unrelated"});
    CHECK(Snapshot::open(recording.path("6")).chain().size() == 2);
    CHECK(memimg_json({"prune", recording.path("6"), "--keep", "2"})["rewritten"].empty());
  }
  SECTION("beside a branch") {
    recording.take("branch", "2");
    CHECK(memimg_json({"prune", recording.path("6"), "--keep", "2"})["spared"].size() == 2);
    CHECK(list_directory(recording.path("")) == Words{"1", "2", "5", "6", "branch", "unrelated"});
    recording.check_exact("branch");
  }
  SECTION("with a user's file in the way") {
    write_file(recording.path("3/notes.txt"), "mine");
    check_refused({"prune", recording.path("6"), "--keep", "2"}, "notes.txt");
    recording.check_exact("1");
  }
  for (const std::string name : {"5", "6", "unrelated"}) recording.check_exact(name);
  CHECK(verify(recording.path("6")).faults.empty());
}

TEST_CASE("a shared page is never taken from another level that pruning put in its place",
          "[operations]") {
  Recording recording;
  for (const int level : {1, 2, 3}) {
    recording.puppet.fill(pages(recording.arena, 0), 100 + level);
    recording.take(std::to_string(level), level == 1 ? "" : std::to_string(level - 1));
  }
  recording.puppet.fill(pages(recording.arena, 0), 102);
  recording.take("branch", "3", storing(Compression::kNone, /*share_pages=*/true));
  check_refused({"prune", recording.path("3"), "--keep", "1"}, "shares pages");

  // Out of prune's sight, it can only be refused afterwards.
  shell(R"(mv "$1" "$2")", {recording.path("branch"), recording.scratch / "away"});
  prune(local_store(), recording.path("3"), {1, false, {}}, {Folding::kOntoBase});
  shell(R"(mv "$2" "$1")", {recording.path("branch"), recording.scratch / "away"});
  REQUIRE(Snapshot::open(recording.path("3")).chain().size() == 2);
  CHECK_FALSE(recording.check_exact_or_refused("branch"));
}

TEST_CASE("watch --keep bounds depth and disk", "[operations]") {
  Recording recording(512);
  recording.puppet.fill(recording.arena, 1);
  WatchOptions options;
  options.dump = storing(Compression::kNone, GENERATE(false, true));
  options.dump.store.sync = false;
  options.every = {};
  options.count = repetitions(150) + 5;
  options.keep = 4;
  recording.remember("000001");
  int taken = 0;
  options.on_checkpoint = [&](const StoreResult& result, int /*signal*/) {
    CHECK(result.warnings.empty());
    Words names = list_directory(recording.path(""));
    names.pop_back();  // latest
    REQUIRE(std::ssize(names) == std::min(++taken, 4));
    for (const std::string& name : names) recording.check_exact(name);
    REQUIRE(Snapshot::open(result.directory).chain().size() <= 5);
    REQUIRE(std::stoull(shell("du -sk \"$1\"", {recording.path("")})) * kKiB <
            2 * recording.arena.size());
    recording.change();
    recording.remember(fmt::format("{:06}", taken + 1));
  };
  watch(recording.puppet.pid(), recording.path(""), options);
  CHECK(verify(recording.path("latest")).faults.empty());
  memimg({"prune", recording.path(""), "--keep", "4"});
  CHECK(Snapshot::open(recording.path("latest")).chain().size() == 4);
}

TEST_CASE("a chain survives being moved, copied and made read-only", "[operations]") {
  Recording recording;
  recording.take_chain(3, storing(Compression::kLz4, /*share_pages=*/true));
  const std::string copy = GENERATE("mv chain copy", "cp -a chain copy", "rsync -a chain/ copy",
                                    "mkdir copy; tar c -C chain . | tar x -C copy");
  if (copy.starts_with("rsync")) NEEDS("rsync");
  shell("cd \"$1\"; " + copy + "; rm -rf chain", {recording.scratch.path()});
  recording.check_exact("3", recording.scratch / "copy/3");
  NEEDS("namespaces");
  CHECK(contains(
      output_of({"unshare", "-m", "sh", "-ec", R"(mount -o bind,ro "$0" "$0"; "$1" verify "$0/3")",
                 recording.scratch / "copy", built("memimg")}),
      "sound"));
}

TEST_CASE("commands on one chain wait or refuse", "[operations]") {
  Recording recording;
  recording.take_chain(3);
  SECTION("a reader keeps prune out") {
    const Snapshot reader = Snapshot::open(recording.path("1"));
    check_refused({"prune", recording.path("3"), "--keep", "1"}, "another command");
    CHECK(compare(read_memory(reader, recording.arena), recording.expected["1"]) == "same");
  }
  SECTION("a writer keeps another out") {
    StoreOptions options;
    bool tried = false;
    options.progress = [&](uint64_t /*done*/, uint64_t /*total*/) {
      if (!std::exchange(tried, true))
        check_refused({"flatten", recording.path("2"), "-D", recording.path("flat")},
                      "another command");
      return true;
    };
    import_snapshot(Snapshot::open(recording.path("3")), recording.path("flat"), options);
    recording.check_exact("3", recording.path("flat"));
  }
  SECTION("readers run beside a pruning watch") {
    recording.remember("now");
    Child tool({built("memimg"), "watch", recording.puppet.id(), "-D", recording.scratch / "store",
                "--every", "0", "--keep", "2", "--no-sync", "--count",
                std::to_string(repetitions(100) + 5)});
    tool.receive_line();
    int reads = 0;
    for (; state_of(tool.pid()) != 'Z'; std::this_thread::sleep_for(std::chrono::milliseconds(3))) {
      std::optional<Snapshot> snapshot;
      try {
        snapshot = Snapshot::open(recording.scratch / "store/latest");
      } catch (const Error& error) {
        REQUIRE(error.code() == ErrorCode::kNotFound);  // Pruned away while we waited for it.
        continue;
      }
      REQUIRE(compare(read_memory(*snapshot, recording.arena), recording.expected["now"]) ==
              "same");
      ++reads;
    }
    CHECK(tool.wait().status == 0);
    CHECK(reads > 0);
  }
}

TEST_CASE("random operations agree with a model", "[operations]") {
  Recording recording;
  std::mt19937_64 random(GENERATE(1, 2, 3));
  // Those that must be whole, with their parents. The rest must be right or refused.
  std::map<std::string, std::string> whole;
  const auto ancestry = [&](const std::string& name) {
    Words names;
    for (const ChainLevel& level : Snapshot::open(recording.path(name)).chain())
      names.push_back(name_of(level.directory));
    return names;
  };
  for (int step = 0; step < repetitions(100); ++step) {
    const std::string name = fmt::format("{:03}", step);
    const std::string chosen =
        whole.empty()
            ? ""
            : std::prev(whole.end(),
                        1 + static_cast<int>(random() % std::min<size_t>(whole.size(), 3)))
                  ->first;
    const DumpOptions options = storing(static_cast<Compression>(random() % 3), random() % 2 == 0);
    const uint64_t operation = chosen.empty() ? 0 : random() % 10;
    CAPTURE(step, operation, chosen);
    if (operation < 6) {
      recording.take(name, chosen, options);
      whole[name] = chosen;
    } else if (operation < 8) {
      StoreOptions store = options.store;
      if (operation == 7) store.parent = recording.path(whole[name] = whole.begin()->first);
      import_snapshot(Snapshot::open(recording.path(chosen)), recording.path(name), store);
      recording.expected[name] = recording.expected[chosen];
      whole.try_emplace(name);
    } else if (operation == 8) {
      const Words line = ancestry(chosen);
      const uint64_t keep = 1 + random() % 3;
      PruneResult result;
      try {
        result = prune(recording.path(chosen), {keep, false, {}});
      } catch (const Error& error) {
        REQUIRE(contains(error.what(), "shares pages with levels that would go"));
      }
      for (const std::string& removed : result.removed) {
        REQUIRE(std::ranges::find(line, name_of(removed)) >=
                line.begin() + std::min<ptrdiff_t>(static_cast<ptrdiff_t>(keep), std::ssize(line)));
        whole.erase(name_of(removed));
      }
    } else {
      const std::string root = ancestry(chosen).back();
      dedup(recording.path(chosen));
      std::erase_if(whole, [&](const auto& other) {
        return other.first != chosen && ancestry(other.first).back() == root;
      });
    }
    for (const std::string& present : list_directory(recording.path(""))) {
      const bool exact = recording.check_exact_or_refused(present);
      REQUIRE((exact || !whole.contains(present)));
    }
    for (const auto& [kept, parent] : whole) REQUIRE(status_of(recording.path(kept)));
  }
}

}  // namespace
}  // namespace memimg::test
