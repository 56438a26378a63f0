// report, grep and diff.
#include <csignal>
#include <set>

#include "test/support/crashes.h"
#include "test/support/debuggers.h"
#include "test/support/puppet.h"

namespace memimg::test {
namespace {

Json report_of_crash(const std::string& how, const std::string& program = built("debuggee")) {
  const Scratch scratch;
  return memimg_json({"report", watch_crash({program}, scratch, how)});
}

TEST_CASE("a report names the cause of a crash, with a fingerprint that ASLR does not change",
          "[analysis]") {
  std::map<std::string, std::string> causes{{"n", "null dereference"},
                                            {"s", "stack overflow"},
                                            {"a", "abort"},
                                            {"f", "failed assertion"},
                                            {"w", "write to read-only memory"},
                                            {"j", "jump to a bad address"},
                                            {"t", "null dereference"}};
#if defined(__x86_64__)
  causes["d"] = "division by zero";
#endif
  std::set<std::string> fingerprints;
  for (const auto& [how, cause] : causes) {
    const Json report = report_of_crash(how);
    INFO(how << ": " << report["threads"][0].dump().substr(0, 2000));
    CHECK(report["cause"] == cause);
    CHECK(std::ranges::count(functions_of(report["threads"][0]), how == "s" ? "recurse" : "crash") >
          0);
    CHECK(report_of_crash(how)["fingerprint"] == report["fingerprint"]);
    fingerprints.insert(report["fingerprint"].get<std::string>());
  }
  CHECK(fingerprints.size() == causes.size());
  NEEDS("32-bit");
  CHECK(report_of_crash("j", built("debuggee-32"))["fault_address"] == "0x1234");
}

TEST_CASE("a report has gdb's frames and lines, and none of the process's memory",
          "[analysis][debuggers]") {
  NEEDS("gdb");
  const std::string program =
      built(GENERATE("debuggee", "debuggee-no-pie", "debuggee-static", "debuggee-32"));
  if (program.ends_with("-32")) NEEDS("32-bit");
  const Debuggee debuggee(program);
  const Json report = memimg_json({"report", debuggee.id()});
  Words ours;
  for (const Json& thread : report["threads"]) {
    for (const Json& frame : thread["frames"]) {
      if (frame["file"].is_null() || !contains(frame["file"].get<std::string>(), "test/targets"))
        continue;
      ours.push_back(
          fmt::format("{} {}", frame["function"].get<std::string>(), frame["line"].get<int>()));
    }
  }
  const std::string output =
      gdb({"-p", debuggee.id()}, {"echo start", "thread apply all -ascending bt"});
  const std::string traces = output.substr(output.find("start\n"));
  Words expected = matches(traces, R"((\w+) \(.*test/targets)");
  const Words lines = matches(traces, R"(test/targets/\w+\.c:(\d+))");
  for (size_t i = 0; i < expected.size(); ++i) expected[i] += " " + lines.at(i);
  CHECK(expected.size() >= 5);
  CHECK(ours == expected);
  CHECK(report["system"]["kernel"] == "Linux " + shell("printf %s \"$(uname -r)\""));
  CHECK_FALSE(contains(report.dump() + memimg({"report", debuggee.id()}), "a local string"));
}

TEST_CASE("a report has eu-stack's lines from the C library's separate debug file",
          "[analysis][debuggers]") {
  NEEDS("eu-stack");
  const Debuggee debuggee;
  const std::string expected = run({"eu-stack", "-s", "-i", "-p", debuggee.id()}).out;
  NEEDS_AS_TRIED("libc6-dbg", contains(expected, "/sysdeps/"));
  Words ours;
  const Json report = memimg_json({"report", debuggee.id()});
  for (const Json& thread : report["threads"]) {
    for (const Json& frame : thread["frames"]) {
      if (!frame["file"].is_null())
        ours.push_back(
            fmt::format("{}:{}", frame["file"].get<std::string>(), frame["line"].get<int>()));
    }
  }
  CHECK(ours == matches(expected, R"(\n    (\S+?:\d+))"));
}

TEST_CASE("a report finds a debug file that a stripped program links to", "[analysis]") {
  const Scratch scratch;
  shell(
      R"(cd "$2"; objcopy --only-keep-debug "$1" symbols; objcopy -S --add-gnu-debuglink=symbols "$1" app)",
      {built("debuggee"), scratch.path()});
  const Debuggee debuggee(scratch / "app");
  CHECK(contains(memimg({"report", debuggee.id()}), "debuggee.c:"));
}

TEST_CASE("without the program, a report gives module, build id and offset", "[analysis]") {
  const Scratch scratch;
  shell(R"(cp "$1" "$2")", {built("debuggee"), scratch / "gone"});
  const Debuggee debuggee(scratch / "gone");
  const Json with = memimg_json({"report", debuggee.id()})["threads"][1]["frames"][0];
  memimg({"dump", debuggee.id(), "-D", scratch / "1"});
  unlink((scratch / "gone").c_str());
  const Json without = memimg_json({"report", scratch / "1"})["threads"][1]["frames"][0];
  CHECK(with["function"] == "wait_here");
  CHECK(without["function"].is_null());
  for (const std::string key : {"module", "build_id", "offset"}) CHECK(without[key] == with[key]);
  NEEDS("readelf");
  CHECK(contains(output_of({"readelf", "-n", built("debuggee")}),
                 without["build_id"].get<std::string>()));
}

TEST_CASE("grep finds what a plain search of the process's memory does", "[analysis][threads]") {
  const Scratch scratch;
  Puppet puppet;
  const Range arena = puppet.map(1024 * kPage);
  const File memory = File::open(fmt::format("/proc/{}/mem", puppet.pid()), O_WRONLY);
  const auto plant = [&](uint64_t offset, std::string_view text) {
    memory.write_at(arena.start.value() + offset, bytes_of(text));
  };
  puppet.fill(pages(arena, 0, 600), 1);
  for (uint64_t page = 1; page < 600; ++page) plant(page * kPage - page % 9, "needle-nee");
  memimg({"dump", puppet.id(), "-D", scratch / "1"});
  // These straddle levels, and the edges of memory that was never touched.
  for (uint64_t page = 2; page < 600; page += 5) plant(page * kPage + 100, "x");
  plant(700 * kPage, "edge");
  plant(701 * kPage - 4, "edge");
  const uint64_t pointer = 0x7fee12345678;
  for (const uint64_t offset : {800 * kPage + 8, 800 * kPage + 27})
    plant(offset, {reinterpret_cast<const char*>(&pointer), 8});
  memimg({"dump", puppet.id(), "-D", scratch / "2", "--parent", scratch / "1", "--compress"});

  const std::string truth = puppet.memory(arena);
  const auto check_search = [&](Words arguments, std::string_view bytes, uint64_t alignment) {
    Words expected;
    for (size_t at = truth.find(bytes); at != std::string::npos; at = truth.find(bytes, at + 1)) {
      if (at % alignment == 0) expected.push_back(hex(arena.start + at));
    }
    arguments.insert(arguments.begin(), "grep");
    arguments.insert(arguments.end(),
                     {scratch / "2", "--range", fmt::format("{}-{}", arena.start, arena.end)});
    CHECK_FALSE(expected.empty());
    CHECK(matches("\n" + memimg(arguments), R"(\n(0x\w+))") == expected);
  };
  using namespace std::string_view_literals;
  check_search({"needle-nee"}, "needle-nee", 1);
  check_search({"--hex", "00 00 65 64"}, "\0\0ed"sv, 1);
  check_search({"--hex", "0x67650000"}, "ge\0\0"sv, 1);
  check_search({"--pointer", "0x7fee12345678"}, {reinterpret_cast<const char*>(&pointer), 8}, 8);

  CHECK(memimg({"grep", "needle-nee", puppet.id(), "-c", "--mapping", "anonymous"}) == "599\n");
  CHECK(memimg({"grep", "edge", scratch / "2", "-m", "1", "-C", "2"}) ==
        fmt::format("{} [anonymous]+{:#x} ..edge..\n", pages(arena, 700).start, 700 * kPage));
  CHECK(try_memimg({"grep", "needle-nee", scratch / "2", "--mapping", "[stack]"}).status == 1);
  check_refused({"grep", "x", scratch / "absent"}, "absent", 2);
}

TEST_CASE("grep says what it could not search", "[analysis]") {
  Puppet puppet;
  puppet.advise(puppet.map_filled(256 * kKiB, 1), MADV_DONTDUMP);
  const Outcome outcome = try_memimg({"grep", "no such text", puppet.id()});
  CHECK(outcome.status == 1);
  CHECK(matches(outcome.err, "warning: (.*) was not searched") == Words{"256.0 KiB"});
  check_refused({"grep", "text", puppet.id(), "--mapping", "hepa"}, "no mapping", 2);
}

TEST_CASE("a checkpoint does not differ from its own core", "[analysis]") {
  const Scratch scratch;
  Puppet puppet;
  puppet.map_filled(kPage, 1, MAP_SHARED | MAP_ANONYMOUS);
  puppet.fill(puppet.map_memfd(kPage), 3);
  memimg({"dump", puppet.id(), "-D", scratch / "1"});
  memimg({"core", scratch / "1", "-o", scratch / "core"});
  CHECK(memimg({"diff", scratch / "1", scratch / "core"}).empty());
  check_refused({"core", scratch / "1", "-o", scratch / "1/pages-1.img"}, "elsewhere");
}

TEST_CASE("diff lists the mappings and pages that changed", "[analysis][threads]") {
  const Scratch scratch;
  Puppet puppet;
  const Range steady = puppet.map_filled(100 * kPage, 1);
  const Range leaving = puppet.map_filled(4 * kPage, 3);
  const Range growing = puppet.map_filled(4 * kPage, 5);
  memimg({"dump", puppet.id(), "-D", scratch / "1"});
  puppet.fill(pages(steady, 10, 2), 7);
  puppet.advise(pages(steady, 50), MADV_DONTNEED);
  puppet.call(SYS_munmap, leaving.start, leaving.size());
  puppet.call(SYS_mremap, growing.start, growing.size(), 2 * growing.size(), 0);
  puppet.fill(pages(growing, 6), 9);
  const Range coming = puppet.map_filled(kPage, 9);
  memimg({"dump", puppet.id(), "-D", scratch / "2", "--parent", scratch / "1"});
  memimg({"dump", puppet.id(), "-D", scratch / "apart"});
  memimg({"core", puppet.id(), "-o", scratch / "core"});

  const auto text = [](Range range) {
    return Json{{"start", hex(range.start)}, {"end", hex(range.end)}};
  };
  const Json expected = Json::array(
      {Json::array({"changed", Json::array({text(pages(steady, 10, 2)), text(pages(steady, 50))})}),
       Json::array({"went", Json::array()}),
       Json::array({"grew", Json::array({text(pages(growing, 6))})}),
       Json::array({"came", Json::array({text(coming)})})});
  for (const std::string& after :
       {scratch / "2", scratch / "apart", scratch / "core", puppet.id()}) {
    CAPTURE(after);
    const Outcome outcome = try_memimg({"diff", scratch / "1", after, "--json"});
    CHECK(outcome.status == 1);
    const Json mappings = Json::parse(outcome.out)["mappings"];
    for (size_t i = 0; i < expected.size(); ++i)
      CHECK(Json::array({mappings.at(i)["change"], mappings.at(i)["ranges"]}) == expected[i]);
  }
  CHECK(memimg({"diff", scratch / "2", scratch / "apart"}).empty());

  // Hashes alone answer for the stored pages: with those wiped, nothing is different.
  const std::string before = try_memimg({"diff", scratch / "1", scratch / "2"}).out;
  const std::string pages_file = scratch / "2/pages-1.img";
  write_file(pages_file, std::string(status_of(pages_file)->st_size, '\0'));
  CHECK(try_memimg({"diff", scratch / "1", scratch / "2"}).out == before);
}

}  // namespace
}  // namespace memimg::test
