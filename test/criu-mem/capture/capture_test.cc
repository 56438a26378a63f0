// What a dump holds, against the memory of the process itself.
#include <memimg/checkpoint.h>

#include "test/support/puppet.h"

namespace memimg::test {
namespace {

// The ways of finding pages and reading flags.
#define EACH_KERNEL_INTERFACE()                                                          \
  const std::string disabled_features = GENERATE(as<std::string>(), "", "pagemap-scan"); \
  CAPTURE(disabled_features);                                                            \
  const Disabled disabled(disabled_features)

ExtentKind kind_at(const Snapshot& snapshot, Range range) {
  const std::vector<Extent> extents = snapshot.memory().extents(range);
  REQUIRE(extents.size() == 1);
  return extents[0].kind;
}

TEST_CASE("every kind of mapping is stored as the process has it", "[capture][kernels]") {
  EACH_KERNEL_INTERFACE();
  const Scratch scratch;
  write_file(scratch / "kept", pattern(8 * kPage, 3));
  write_file(scratch / "deleted", pattern(8 * kPage, 5));
  Puppet puppet;
  const Range hidden = puppet.map_filled(4 * kPage, 7);
  puppet.call(SYS_mprotect, hidden.start, hidden.size(), PROT_NONE);
  const Range file = puppet.map(8 * kPage, MAP_PRIVATE, puppet.open(scratch / "kept"));
  const Range deleted = puppet.map(8 * kPage, MAP_PRIVATE, puppet.open(scratch / "deleted"));
  unlink((scratch / "deleted").c_str());
  const Range anonymous = puppet.map(8 * kPage);
  for (const Range& range :
       {anonymous, file, deleted, puppet.map_memfd(8 * kPage),
        puppet.map_memfd(8 * kPage, MAP_PRIVATE),
        puppet.map(8 * kPage, MAP_PRIVATE, puppet.open("/dev/zero")), puppet.map_sysv(8 * kPage),
        puppet.map(8 * kPage, MAP_SHARED | MAP_ANONYMOUS)}) {
    for (const uint64_t page : {0, 1, 3, 4, 5, 6, 7}) {
      if (!is_root() && range != anonymous && range != file)
        puppet.order(kTouch, {pages(range, page).start.value()});
    }
    puppet.fill(pages(range, 2), 9);
    puppet.fill(pages(range, 4), 0);
  }

  dump(puppet.pid(), scratch / "1");
  const Snapshot snapshot = Snapshot::open(scratch / "1");
  check_matches(snapshot, truth_of(puppet.pid()));
  CHECK(kind_at(snapshot, pages(anonymous, 4)) == ExtentKind::kZero);
  CHECK(kind_at(snapshot, pages(file, 3)) == ExtentKind::kInFile);
  CHECK(kind_at(snapshot, pages(file, 4)) == ExtentKind::kStored);
  CHECK(kind_at(snapshot, pages(deleted, 3)) == ExtentKind::kStored);
  CHECK(snapshot.process().mapping_at(deleted.start)->kind == MappingKind::kDeletedFile);
}

TEST_CASE("shared pages that only another process touched are stored, once for a tree",
          "[capture][kernels]") {
  NEEDS("root");
  const Scratch scratch;
  Puppet puppet;
  const uint64_t size = 8 * kMiB;
  const std::vector<Range> shared{puppet.map(size, MAP_SHARED | MAP_ANONYMOUS),
                                  puppet.map_memfd(size), puppet.map_sysv(size)};
  std::vector<int> children;
  children.reserve(shared.size());
  for (const Range& range : shared) children.push_back(puppet.fork_filling(range, 11));
  const auto zombie = static_cast<int>(puppet.order(kForkZombie));

  dump(puppet.pid(), scratch / "alone");
  for (const Range& range : shared)
    CHECK(compare(read_memory(Snapshot::open(scratch / "alone"), range), pattern(size, 11)) ==
          "same");

  const Json result = memimg_json({"dump", puppet.id(), "--tree", "-D", scratch / "tree"});
  CHECK(result["pages_stored"].get<uint64_t>() * kPage < 4 * size);
  const Snapshot tree = Snapshot::open(scratch / "tree");
  CHECK(tree.processes().size() == 5);
  CHECK(tree.process(zombie).state == ProcessState::kZombie);
  for (const int child : children) check_matches(tree, truth_of(child), child);
}

TEST_CASE("a chain is exact after random writes and remappings", "[capture][kernels][threads]") {
  NEEDS("root");
  EACH_KERNEL_INTERFACE();
  std::mt19937_64 random(GENERATE(1, 2));
  const Scratch scratch;
  Puppet puppet;
  const Range arena = puppet.map_filled(600 * kPage, 1);
  std::vector<Truth> truths;
  for (int level = 0; level < repetitions(30); ++level) {
    for (int i = 0; i < 8; ++i) puppet.mutate(arena, random);
    if (level % 7 == 6) puppet.fork_filling();
    DumpOptions options;
    options.capture.live = random() % 3 == 0;
    options.store.compression = static_cast<Compression>(random() % 3);
    options.store.share_pages = random() % 3 == 0;
    options.store.sync = false;
    if (level > 0) options.store.parent = scratch / std::to_string(level - 1);
    dump(puppet.pid(), scratch / std::to_string(level), options);
    truths.push_back(truth_of(puppet.pid()));
  }
  for (size_t level = 0; level < truths.size(); ++level) {
    CAPTURE(level);
    check_matches(Snapshot::open(scratch / std::to_string(level)), truths[level]);
  }
  CHECK(verify(scratch / std::to_string(truths.size() - 1)).faults.empty());
}

TEST_CASE("an incremental dump stores only what changed", "[capture][kernels]") {
  const Scratch scratch;
  Puppet puppet;
  const Range range = puppet.map_filled(1000 * kPage, 1);
  puppet.fill(pages(range, 0), 3);
  memimg({"dump", puppet.id(), "-D", scratch / "1"});
  CHECK(memimg_json({"dump", puppet.id(), "-D", scratch / "2", "--parent",
                     scratch / "1"})["pages_stored"] == 0);
  puppet.fill(pages(range, 100, 50), 5);
  const Json result = memimg_json(
      {"dump", "-t", puppet.id(), "--images-dir", scratch / "3", "--prev-images-dir", "../2"});
  CHECK(result["pages_stored"] >= 50);
  CHECK(result["pages_stored"] <= 52);  // Its stack has changed too.
  CHECK(result["pages_in_parent"] > 950);
  CHECK(result["bytes_written"] < 52 * kPage + 64 * kKiB);
  CHECK(read_link(scratch / "3/parent") == "../2");
  CHECK((status_of(scratch / "3")->st_mode & 0777) == 0700);
  CHECK((status_of(scratch / "3/pages-1.img")->st_mode & 0777) == 0600);
}

TEST_CASE("a parent from before an exec, or of another process, does no harm",
          "[capture][kernels]") {
  const Scratch scratch;
  Puppet puppet;
  Puppet stranger;
  const Range range = puppet.map_filled(16 * kPage, 1);
  REQUIRE(stranger.map_filled(16 * kPage, 3) == range);
  memimg({"dump", puppet.id(), "-D", scratch / "1"});
  puppet.order(kExec);
  puppet.call(SYS_mmap, range.start, range.size(), PROT_READ | PROT_WRITE,
              MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0);
  for (const Puppet* target : {&puppet, &stranger}) {
    memimg({"dump", target->id(), "-D", scratch / target->id(), "--parent", scratch / "1"});
    check_matches(Snapshot::open(scratch / target->id()), truth_of(target->pid()));
  }
}

TEST_CASE("a dump faults nothing in, and breaks no copy-on-write sharing", "[capture][kernels]") {
  EACH_KERNEL_INTERFACE();
  const bool live = GENERATE(false, true);
  const Scratch scratch;
  Puppet puppet;
  puppet.map_filled(8 * kMiB, 1);
  for (const int flags : {MAP_PRIVATE, MAP_SHARED})
    puppet.fill(pages(puppet.map(256 * kMiB, flags | MAP_ANONYMOUS | MAP_NORESERVE), 9), 1);
  const int child = puppet.fork_filling();
  const auto measure = [&] {
    const std::string totals = proc_file(puppet.pid(), "smaps_rollup");
    return std::tuple(status_field(puppet.pid(), "VmPTE"), matches(totals, R"(Rss: +(\d+))"),
                      std::stoi(matches(totals, R"(Private_Dirty: +(\d+))").at(0)) / 1024,
                      state_of(child));
  };
  DumpOptions options;
  options.capture.live = live;
  // The stub of a live dump takes one page of the vdso.
  if (live) dump(puppet.pid(), scratch / "0", options);
  const auto before = measure();
  dump(puppet.pid(), scratch / "1", options);
  CHECK(measure() == before);
  CHECK(std::get<2>(before) == 0);
}

TEST_CASE("MADV_DONTDUMP keeps a range out, even if the parent has it", "[capture][machines]") {
  const Disabled disabled(GENERATE("", "bpf"));
  const std::string mode = GENERATE("--no-sync", "--live");
  const int sharing = GENERATE(MAP_PRIVATE, MAP_SHARED);
  const Scratch scratch;
  Puppet puppet;
  const Range secret = puppet.map_filled(4 * kPage, 77, sharing | MAP_ANONYMOUS);
  memimg({"dump", puppet.id(), "-D", scratch / "1"});
  puppet.advise(secret, MADV_DONTDUMP);
  memimg({"dump", puppet.id(), "-D", scratch / "2", "--parent", scratch / "1", mode});
  memimg({"dump", puppet.id(), "-D", scratch / "full", mode});
  memimg({"dump", puppet.id(), "-D", scratch / "all", "--all", mode});
  check_refused({"read", scratch / "2", hex(secret.start), "1"}, "MADV_DONTDUMP");
  CHECK(compare(read_memory(Snapshot::open(scratch / "all"), secret), pattern(secret.size(), 77)) ==
        "same");

  const std::string sample = pattern(64, 77);
  CHECK_FALSE(contains(shell("cat \"$1\"/*.img", {scratch / "full"}), sample));
  CHECK_FALSE(contains(memimg({"core", scratch / "2", "-o", "-", "--all"}), sample));
  CHECK_FALSE(contains(memimg({"core", scratch / "all", "-o", "-"}), sample));
  CHECK(contains(memimg({"core", scratch / "all", "-o", "-", "--all"}), sample));
}

TEST_CASE("a terabyte that is barely touched costs almost nothing", "[capture][kernels]") {
  const Scratch scratch;
  Puppet puppet;
  const uint64_t size = 1024 * kGiB;
  const int64_t start = puppet.try_call(SYS_mmap, 0, size, PROT_READ | PROT_WRITE,
                                        MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  NEEDS_AS_TRIED("overcommit", start > 0);
  NEEDS("pagemap-scan");
  const Range last = Range::of(Address(start) + size - kPage, kPage);
  puppet.fill(last, 5);
  CHECK(memimg_json({"dump", puppet.id(), "-D", scratch / "1"})["bytes_written"] < kMiB);
  memimg({"core", scratch / "1", "-o", scratch / "core"});
  CHECK(allocated_bytes(*status_of(scratch / "core")) < 16 * kMiB);
  CHECK(compare(read_memory(Snapshot::open(scratch / "core"), last), pattern(kPage, 5)) == "same");
}

TEST_CASE("crit reads every protobuf image", "[capture][machines]") {
  NEEDS("crit");
  const Scratch scratch;
  Puppet puppet;
  puppet.call(SYS_prctl, 15 /* PR_SET_NAME */, puppet.put("bad\xff name"));
  puppet.order(kStartThreads, {kInPause, 1});
  for (const Range& range : {puppet.map_memfd(kPage), puppet.map_sysv(kPage),
                             puppet.map(kPage, MAP_SHARED | MAP_ANONYMOUS)})
    puppet.fill(range, 1);
  const int child = puppet.fork_filling();
  puppet.order(kForkZombie);
  memimg({"dump", puppet.id(), "-D", scratch / "1", "--tree"});
  memimg({"dump", puppet.id(), "-D", scratch / "2", "--tree", "--parent", scratch / "1",
          "--compress"});
  for (const std::string& name : list_directory(scratch / "2")) {
    if (name == "parent" || name.starts_with("pages-") || name.starts_with("memimg-hashes-"))
      continue;
    CAPTURE(name);
    CHECK_FALSE(Json::parse(output_of({"crit", "decode", "-i", scratch / ("2/" + name)}))["entries"]
                    .empty());
  }
  CHECK(contains(output_of({"crit", "x", scratch / "2", "ps"}), std::to_string(child)));
  CHECK(contains(output_of({"crit", "x", scratch / "2", "mems"}), "r-x " + built("puppet")));

  // Its reading of the plain pagemap must lead to the right bytes too.
  const Range range = puppet.map_filled(3 * kPage, 9);
  memimg({"dump", puppet.id(), "-D", scratch / "3"});
  const Json entries = Json::parse(output_of(
      {"crit", "decode", "-i", scratch / ("3/pagemap-" + puppet.id() + ".img")}))["entries"];
  uint64_t offset = 0;
  for (size_t i = 1; entries.at(i)["vaddr"] != range.start.value(); ++i)
    offset += entries[i].value("nr_pages", 0) * kPage;
  CHECK(compare(read_file(scratch / "3/pages-1.img").substr(offset, range.size()),
                pattern(range.size(), 9)) == "same");
}

TEST_CASE("a huge page with no access is stored, beside a vast reservation or not",
          "[capture][kernels]") {
  const Disabled disabled(GENERATE("", "pagemap-scan"));
  const Scratch scratch;
  Puppet puppet;
  const Range range = puppet.map(2 * kMiB);
  puppet.try_call(SYS_madvise, range.start, range.size(), MADV_HUGEPAGE);
  puppet.fill(range, 1);
  puppet.call(SYS_mprotect, range.start, range.size(), PROT_NONE);
  if (GENERATE(false, true)) puppet.map(64 * kGiB, MAP_PRIVATE | MAP_ANONYMOUS, -1, PROT_NONE);
  memimg({"dump", puppet.id(), "-D", scratch / "1"});
  CHECK(compare(read_memory(Snapshot::open(scratch / "1"), range), pattern(range.size(), 1)) ==
        "same");
}

}  // namespace
}  // namespace memimg::test
