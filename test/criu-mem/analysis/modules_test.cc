// Modules are found however their code was loaded or moved.
#include "test/support/crashes.h"
#include "test/support/debuggers.h"
#include "test/support/puppet.h"

namespace memimg::test {
namespace {

// Of a waiting process, and of its checkpoint, core and slim core.
std::vector<Json> reports_of(const Child& target, const Scratch& scratch) {
  await_rest(target.pid());
  memimg({"dump", target.id(), "-D", scratch / "stored", "--no-sync"});
  memimg({"core", scratch / "stored", "-o", scratch / "core"});
  memimg({"core", target.id(), "-o", scratch / "slim", "--slim"});
  std::vector<Json> reports;
  for (const std::string& source :
       {target.id(), scratch / "stored", scratch / "core", scratch / "slim"})
    reports.push_back(memimg_json({"report", source}));
  return reports;
}

TEST_CASE("a library is unwound through, however it came to be in memory", "[analysis]") {
  const std::string how =
      GENERATE("also-as-data", "dlmopen", "memfd", "moved-with-headers", "moved-program",
               "second-view", "copied", "packed", "replaced", "through-loader");
  const Scratch scratch;
  const std::string library = scratch / "librelay.so";
  shell(R"(cp "$1" "$2")", {built("librelay.so"), library});
  const std::string build_id =
      matches(output_of({"readelf", "-n", library}), R"(Build ID: (\w+))").at(0);
  Words command{built("mover"), how, library};
  if (how == "through-loader")
    command.insert(
        command.begin(),
        matches(output_of({"readelf", "-l", built("mover")}), R"(interpreter: (.*)\])").at(0));
  const Child mover(command, scratch.path());
  mover.receive_line();
  if (how == "replaced") shell(R"(rm "$2"; cp "$1" "$2")", {built("libplugin.so"), library});

  const std::vector<Json> reports = reports_of(mover, scratch);
  for (const Json& report : reports) {
    CAPTURE(how, &report - reports.data(), report["threads"][0].dump());
    const Json& thread = report["threads"][0];
    const Words names = functions_of(thread);
    const auto rest = std::ranges::find(names, "rest");
    REQUIRE(names.end() - rest > 3);
    CHECK(Words(rest + 2, rest + 4) == Words{"relay", "main"});
    CHECK(thread["frames"][rest + 2 - names.begin()]["build_id"] == build_id);
    CHECK(report["fingerprint"] == reports[0]["fingerprint"]);
    const auto times_listed = std::ranges::count_if(
        report["modules"], [&](const Json& module) { return module["build_id"] == build_id; });
    CHECK(times_listed == (how == "second-view" || how == "copied" || how == "packed" ? 2 : 1));
  }
  if (how != "copied")
    CHECK(functions_among(reports[0]["threads"][0], {"inner_relay"}).size() == 1);
  // A debugger needs the loader's list in the slim core, wherever that list is.
  NEEDS("gdb");
  if (how == "dlmopen")
    CHECK(contains(gdb({built("mover"), scratch / "slim"}, {"info sharedlibrary"}), library));
}

TEST_CASE("programs are unwound however they were linked", "[analysis]") {
  const auto [compiler, flags] =
      GENERATE(std::pair("gcc", "-static-pie"), std::pair("gcc", "-Wl,-z,noseparate-code"),
               std::pair("gcc", "-O2 -fno-optimize-sibling-calls -fno-asynchronous-unwind-tables"),
               std::pair("musl-gcc", "-g"), std::pair("musl-gcc", "-static"));
  NEEDS(compiler);
  CAPTURE(compiler, flags);
  const Scratch scratch;
  shell(R"("$1" $2 -D_GNU_SOURCE -idirafter /usr/include "$3" -o "$4")",
        {compiler, flags, MEMIMG_SOURCE_DIR "/test/targets/crasher.c", scratch / "app"});
  const Json report =
      memimg_json({"report", watch_crash({scratch / "app", "wait", "null", "alternate"}, scratch)});
  INFO(report["threads"][0].dump());
  CHECK(report["cause"] == "null dereference");
  const Words expected{"on_signal", "store_to", "bug", "work", "main"};
  CHECK(functions_among(report["threads"][0], expected) == expected);
}

TEST_CASE("a file that only has the right path is not taken for a module", "[analysis]") {
  const EmulatedMachine& machine = emulated_machines().front();
  NEEDS(machine.qemu, machine.compiler());
  const EmulatedCrasher crasher(machine, "-g");
  const std::string core = crasher.crash("abort unhandled");
  shell(R"(cd "$1/lib"; cp ld*.so.* libc.so.6)", {crasher.sysroot()});
  const Outcome outcome = try_memimg({"report", core, "--sysroot", crasher.sysroot()});
  CHECK(contains(outcome.err, "libc.so.6 is not the file that was loaded"));
  CHECK(contains(outcome.out, "?? in libc.so.6+"));
}

}  // namespace
}  // namespace memimg::test
