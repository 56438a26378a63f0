// Slim cores and self-contained checkpoints.
#include "test/support/crashes.h"
#include "test/support/debuggers.h"
#include "test/support/puppet.h"

namespace memimg::test {
namespace {

TEST_CASE("a slim core gives a debugger what the full one does", "[analysis][debuggers]") {
  NEEDS("gdb", "eu-unstrip");
  const std::string program =
      built(GENERATE("debuggee", "debuggee-no-pie", "debuggee-static", "debuggee-32"));
  if (program.ends_with("-32")) NEEDS("32-bit");
  const Scratch scratch;
  const Debuggee debuggee(program);
  memimg({"core", debuggee.id(), "-o", scratch / "full"});
  memimg({"core", debuggee.id(), "-o", scratch / "slim", "--slim"});
  memimg({"import", debuggee.id(), "-D", scratch / "stored", "--slim"});
  memimg({"core", scratch / "stored", "-o", scratch / "from-stored"});
  memimg({"core", scratch / "full", "-o", scratch / "from-core", "--slim"});

  const Words questions{"info sharedlibrary", "info threads", "thread apply all -q p thread_tag",
                        "p generation",       "thread 2",     "frame function worker_one",
                        "p greeting"};
  const auto modules = [&](const std::string& core) {
    // It rounds each size up to the core's alignment, which in a slim core is less than a page.
    return matches(output_of({"eu-unstrip", "-n", "--core", scratch / core}), R"(( \w+@0x.*))");
  };
  for (const std::string name : {"slim", "from-stored", "from-core"}) {
    CAPTURE(program, name);
    CHECK(status_of(scratch / name)->st_size < 120'000);
    CHECK(gdb_backtraces({program, scratch / name}) == gdb_backtraces({program, scratch / "full"}));
    const std::string answers = gdb({program, scratch / name}, questions);
    CHECK(answers == gdb({program, scratch / "full"}, questions));
    CHECK(contains(answers, "a local string on the heap"));
    CHECK(modules(name) == modules("full"));
    CHECK(
        contains(gdb({program, scratch / name}, {"p far_away[4000000]"}), "Cannot access memory"));
  }
  CHECK(contains(memimg_gdb(scratch / "slim", {"p large_table[900000]"}), "Cannot access memory"));
}

TEST_CASE("a slim core of ARM has thread-locals, though no register leads to them",
          "[analysis][debuggers]") {
  const EmulatedMachine& machine = emulated_machines().front();
  NEEDS(machine.qemu, machine.compiler(), "gdb-multiarch");
  const Scratch scratch;
  const EmulatedCrasher crasher(machine, "-g -static");
  const std::string core = crasher.crash("null siginfo alternate thread");
  memimg({"core", core, "--slim", "-o", scratch / "slim"});
  const auto answers = [&](const std::string& path) {
    const std::string all =
        gdb({crasher.program(), path},
            {"echo start", "thread apply all -q bt 9", "thread apply all -c -q p thread_tag"},
            "gdb-multiarch");
    return all.substr(all.find("start"));
  };
  CHECK(contains(answers(core), "= 202"));
  CHECK(answers(scratch / "slim") == answers(core));
  CHECK(status_of(scratch / "slim")->st_size < 150'000);
}

TEST_CASE("a slim core keeps the stacks that coroutines have parked", "[analysis][debuggers]") {
  NEEDS("gdb");
  const Scratch scratch;
  const Child fibers(GENERATE(false, true) ? Words{built("fibers"), "unrecorded"}
                                           : Words{built("fibers")});
  fibers.receive_line();
  memimg({"core", fibers.id(), "-o", scratch / "slim", "--slim"});
  CHECK(matches(gdb({built("fibers"), scratch / "slim"},
                    {"p *(long*)~hidden_marks[0]", "p *(long*)~hidden_marks[1]"}),
                R"(\$\d = (\d+))") == Words{"424242", "515151"});
  CHECK(status_of(scratch / "slim")->st_size < 150'000);
}

TEST_CASE("the budgets of a slim core are kept", "[analysis]") {
  const Scratch scratch;
  const Debuggee debuggee;
  const std::string text = "a local string on the heap";
  CHECK(contains(memimg({"core", debuggee.id(), "-o", "-", "--slim"}), text + '\0'));
  memimg({"core", debuggee.id(), "-o", scratch / "bare", "--slim", "--heap-bytes", "0",
          "--stack-bytes", "8"});
  CHECK(try_memimg({"grep", text, scratch / "bare", "--mapping", "anonymous"}).status == 1);
  CHECK(contains(memimg({"report", scratch / "bare"}), "  ...\n"));

  check_refused({"core", debuggee.id(), "-o", scratch / "x", "--heap-bytes", "1K"}, "need --slim",
                2);
}

TEST_CASE("whatever a slim copy offers is right, however it was stored", "[analysis]") {
  const Scratch scratch;
  const Puppet puppet;
  memimg({"core", puppet.id(), "-o", scratch / "core", "--slim"});
  memimg({"import", puppet.id(), "-D", scratch / "direct", "--slim"});
  memimg({"import", scratch / "core", "-D", scratch / "imported", "--parent", scratch / "direct"});
  for (const std::string name : {"core", "direct", "imported"}) {
    const Snapshot slim = Snapshot::open(scratch / name);
    Truth offered;
    for (const Extent& extent : slim.memory().extents()) {
      if (extent.kind != ExtentKind::kMissing)
        offered.emplace_back(extent.range, puppet.memory(extent.range));
    }
    CAPTURE(name);
    CHECK(offered.size() > 10);
    check_matches(slim, offered);
  }
}

TEST_CASE("a checkpoint with files opens with symbols once the files are gone",
          "[analysis][debuggers]") {
  NEEDS("gdb", "root");
  const Scratch scratch;
  shell(
      R"(mkdir "$1"; cp "$2" "$1/my program"; cp "$3" "$1/real.so"; ln -s real.so "$1/plugin.so")",
      {scratch / "bin", built("debuggee"), built("libplugin.so")});
  const Debuggee debuggee(scratch / "bin/my program", scratch / "bin/plugin.so");
  if (GENERATE(false, true))
    shell(R"(cd "$1"; rm real.so my*; cp /bin/true "my program")", {scratch / "bin"});
  const uint64_t first =
      memimg_json({"dump", debuggee.id(), "-D", scratch / "1", "--with-files"})["bytes_written"];
  const uint64_t second = memimg_json(
      {"dump", debuggee.id(), "-D", scratch / "2", "--parent", scratch / "1"})["bytes_written"];
  CHECK(second < first / 100);
  memimg({"flatten", scratch / "2", "-D", scratch / "flat"});
  memimg({"import", debuggee.id(), "-D", scratch / "slim", "--slim", "--with-files"});
  Words names{"2", "flat", "slim"};
  if (status_of(scratch / "bin/real.so")) {
    memimg({"dump", debuggee.id(), "-D", scratch / "bare"});
    memimg(
        {"import", scratch / "bare", "-D", scratch / names.emplace_back("later"), "--with-files"});
  }
  shell("rm -r \"$1\"", {scratch / "bin"});
  for (const std::string& name : names) {
    const std::string output =
        memimg_gdb(scratch / name, {"thread apply all bt", "thread 3", "p plugin_tag"});
    INFO(output);
    CHECK(contains(output, "in call_through_plugin (function="));
    CHECK(contains(output, "$1 = 303"));
    CHECK(complaints(output).empty());
    CHECK(contains(memimg({"report", scratch / name}), "plugin.c:"));
  }
}

TEST_CASE("attachments are listed and handed back", "[analysis]") {
  const Scratch scratch;
  const Puppet puppet;
  const std::string log = pattern(3 * kPage, 1) + std::string(2 * kPage, '\0') + "tail";
  write_file(scratch / "service log", log);
  write_file(scratch / "empty", "");
  memimg({"dump", "--attach", scratch / "service log", "--attach", scratch / "empty", "--attach",
          "/proc/version", puppet.id(), "-D", scratch / "1"});
  memimg({"flatten", scratch / "1", "-D", scratch / "2"});
  CHECK(memimg_json({"info", scratch / "2"})["attachments"][1] ==
        Json{{"name", "service log"}, {"size", log.size()}});
  CHECK(compare(memimg({"info", scratch / "2", "--attachment", "service log"}), log) == "same");
  CHECK(memimg({"info", scratch / "2", "--attachment", "empty"}).empty());
  CHECK(memimg({"info", scratch / "2", "--attachment", "version"}) == read_file("/proc/version"));
  check_refused({"info", scratch / "2", "--attachment", "other"}, "no attachment");
  check_refused({"dump", puppet.id(), "-D", scratch / "3", "--attach", scratch / "absent"},
                "absent");
}

}  // namespace
}  // namespace memimg::test
