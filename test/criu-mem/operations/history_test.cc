#include <sys/prctl.h>

#include <memimg/history.h>

#include "images/util/text.h"
#include "test/support/recording.h"
#include "test/support/specimen.h"

namespace memimg::test {
namespace {

// The name of a level, and the bytes or the reason for none.
using Values = std::vector<std::pair<std::string, std::string>>;

Values history_of(const std::string& source, Range range, int pid = 0,
                  const OpenOptions& options = {}) {
  Values values;
  history(Snapshot::open(source, options), range, {pid, {}}, [&](const Revision& revision) {
    values.emplace_back(name_of(revision.source), revision.missing == MissingReason::kNone
                                                      ? to_hex(revision.bytes)
                                                      : std::string(name(revision.missing)));
    return true;
  });
  return values;
}

void add_if_changed(Values& values, int level, const std::string& value) {
  if (values.empty() || values.back().second != value)
    values.emplace_back(std::to_string(level), value);
}

TEST_CASE("a history has just the levels at which the process's own memory changed",
          "[operations]") {
  const DumpOptions options =
      GENERATE(storing(Compression::kNone), storing(Compression::kZstd, true));
  Recording recording(8);
  Puppet& puppet = recording.puppet;
  write_file(recording.scratch / "data", pattern(8 * kPage, 77));
  const std::vector<Range> areas{
      recording.arena, puppet.map_filled(8 * kPage, 3, MAP_SHARED | MAP_ANONYMOUS),
      puppet.map_memfd(8 * kPage),
      puppet.map(8 * kPage, MAP_PRIVATE, puppet.open(recording.scratch / "data", O_RDONLY))};
  std::map<uint64_t, Values> expected;
  constexpr int kDepth = 16;
  // Of a word, and of a few bytes on each side of the end of a page.
  const auto watched = [&](size_t i) {
    return Range::of(areas[i / 2].start + (i % 2 == 0 ? 2 * kPage + 8 : 5 * kPage - 6),
                     i % 2 == 0 ? 8 : 12);
  };
  for (int level = 1; level <= kDepth; ++level) {
    for (const Range& area : areas) {
      const Range some = pages(area, recording.random() % 6, 2);
      recording.random() % 3 == 0 ? puppet.advise(some, MADV_DONTNEED)
                                  : puppet.fill(some, recording.random() % 3 + 1);
    }
    recording.take(std::to_string(level), level == 1 ? "" : std::to_string(level - 1), options);
    for (size_t i = 0; i < 2 * areas.size(); ++i)
      add_if_changed(expected[i], level, to_hex(puppet.memory(watched(i))));
  }
  for (const auto& [i, values] : expected) {
    CAPTURE(i);
    CHECK(values.size() > 1);
    CHECK(history_of(recording.path(std::to_string(kDepth)), watched(i)) == values);
  }
}

TEST_CASE("a history says when memory was not there, and reads no level that left it alone",
          "[operations]") {
  Recording recording;
  Puppet& puppet = recording.puppet;
  recording.take("1", "");
  const Range late = puppet.map_filled(kPage, 4);
  recording.take("2", "1");
  recording.take("3", "2");
  puppet.call(SYS_munmap, late.start, late.size());
  recording.take("4", "3");
  const Range word = Range::of(late.start, 8);
  const std::string value = to_hex(pattern(8, 4));
  for (const std::string level : {"1", "3", "4"}) {
    const std::string path = recording.path(level + "/pages-1.img");
    write_file(path, std::string(read_file(path).size(), 'x'));
  }
  CHECK(history_of(recording.path("4"), word) ==
        Values{{"1", "not-mapped"}, {"2", value}, {"4", "not-mapped"}});

  const std::string printed = memimg({"history", recording.path("4"), hex(word.start), "8"});
  CHECK(contains(printed, fmt::format("= {}\n", load<uint64_t>(pattern(8, 4), 0))));
  CHECK(occurrences(printed, "missing") == 2);
  CHECK(matches(memimg({"history", recording.path("4"), hex(word.start), "8", "--json"}),
                R"("level":(\d))") == Words{"3", "2", "0"});
  check_refused({"history", recording.path("4"), "0x10", "8"}, "no level has");
  check_refused({"history", recording.path("4"), hex(recording.arena.start), "4K"},
                "does not match its hash");
}

TEST_CASE("a history does not give an older level the bytes of a file that has changed",
          "[operations]") {
  Recording recording;
  write_file(recording.scratch / "data", pattern(kPage, 1));
  const Range mapped = recording.puppet.map(
      kPage, MAP_PRIVATE, recording.puppet.open(recording.scratch / "data", O_RDONLY), PROT_READ);
  recording.take("1", "");
  File::open(recording.scratch / "data", O_WRONLY).write(bytes_of(pattern(kPage, 2)));
  recording.take("2", "1");
  const Values values = history_of(recording.path("2"), Range::of(mapped.start + 64, 8));
  REQUIRE(values.size() == 2);
  CHECK((values[0].second == "file-changed" ||
         values[0].second == to_hex(pattern(kPage, 1).substr(64, 8))));
  CHECK(values[1].second == to_hex(pattern(kPage, 2).substr(64, 8)));
}

TEST_CASE("a history goes through CRIU's pre-dumps", "[operations]") {
  const Specimen specimen;
  const Specimen::Region& region = specimen.regions().front();
  std::map<std::string, std::string> sums;
  history(Snapshot::open(specimen.newest()),
          Range::of(region.range.start, kMiB).intersect(region.range), {region.pid, {}},
          [&](const Revision& revision) {
            return sums.emplace(name_of(revision.source), sha256(revision.bytes)).second;
          });
  REQUIRE_FALSE(sums.empty());
  CHECK(sums.rbegin()->second == region.sha256);
}

// The page as headless Chromium has parsed it.
std::string in_chromium(const std::string& path) {
  const Scratch profile;
  return output_of({"timeout", "-s", "KILL", "120", "chromium", "--headless", "--no-sandbox",
                    "--disable-gpu", "--disable-background-networking",
                    "--host-resolver-rules=MAP * ~NOTFOUND", "--user-data-dir=" + profile.path(),
                    "--dump-dom", "file://" + path});
}

TEST_CASE("a timeline names a leak, keeps names as text, and holds no memory",
          "[operations][programs]") {
  Recording recording;
  Puppet& puppet = recording.puppet;
  const std::string hostile = "<img src=x onerror=alert(1)>\"'&amp;<script>";
  const int64_t memfd = puppet.call(SYS_memfd_create, puppet.put(hostile + '\0'), 0);
  puppet.call(SYS_ftruncate, memfd, 8 * kMiB);
  const Range leak = puppet.map(8 * kMiB, MAP_SHARED, static_cast<int>(memfd));
  const Range heap = puppet.map(8 * kMiB);
  puppet.call(SYS_prctl, PR_SET_NAME, puppet.put(std::string("</title><hr>") + '\0'));
  const std::string secret = "a secret in memory";
  for (int level = 1; level <= 6; ++level) {
    puppet.fill(Range::of(leak.start, level * kMiB), 9);
    puppet.fill(Range::of(heap.start, level * kMiB / 4), 9);
    puppet.put(secret);
    recording.take(std::to_string(level), level == 1 ? "" : std::to_string(level - 1));
  }
  REQUIRE(contains(memimg({"grep", secret, recording.path("6")}), secret));
  memimg({"timeline", recording.path("6"), "-o", recording.scratch / "page.html"});
  CHECK_FALSE(contains(read_file(recording.scratch / "page.html"), secret));
  check_refused({"timeline", recording.path("6"), "-o", recording.path("6/pages-1.img")},
                "pages-1.img");

  NEEDS("chromium");
  const std::string page = in_chromium(recording.scratch / "page.html");
  const std::string as_text = "/memfd:&lt;img src=x onerror=alert(1)&gt;\"'&amp;amp;&lt;script&gt;";
  CHECK(contains(page, "<b><bdi>" + as_text + "</bdi> grew by 5.0 MiB</b>, in 5 of 5 steps"));
  CHECK(contains(page, "<td>" + hex(heap.start) + "</td>"));
  CHECK(contains(page, "<td>1.5 MiB</td><td>+1.2 MiB</td><td>8.0 MiB</td>"));
  for (const std::string element : {"<img", "<script", "<hr", "href=", "url("})
    CHECK_FALSE(contains(page, element));
  CHECK(matches(page, R"re(<svg id="(\w+)")re") == Words{"growth", "heat", "freezes", "bytes"});
  CHECK(occurrences(page, recording.path("")) == 6);
}

TEST_CASE("every source has a timeline", "[operations]") {
  const Specimen specimen;
  const Puppet puppet;
  memimg({"core", puppet.id(), "-o", specimen / "core"});
  for (const auto& [source, levels] :
       std::map<std::string, std::string>{{specimen.newest(), "3 levels"},
                                          {specimen.level(2), "2 levels"},
                                          {specimen / "core", "1 level "},
                                          {puppet.id(), "1 level "}}) {
    const std::string page = memimg({"timeline", source, "-o", "-"});
    CAPTURE(source);
    CHECK(contains(page, levels));
    CHECK(matches(page, "([^a-z](nan|inf)[^a-z])").empty());
  }
}

}  // namespace
}  // namespace memimg::test
