// Files by build id, from elfutils' own server.
#include "test/support/puppet.h"

namespace memimg::test {
namespace {

// It listens on every address, so it gets a network that has only loopback.
class FileServer : public Child {
 public:
  explicit FileServer(const Scratch& scratch)
      : Child(
            {"unshare", "--net", "sh", "-c",
             "ip link set lo up; echo; exec timeout 120 debuginfod -p 8002 -d :memory: -F served"},
            scratch.path()),
        cache_(scratch / "cache") {
    receive_line();
  }

  Outcome ask(const Words& arguments, const std::string& urls = "http://127.0.0.1:8002") const {
    // The client remembers for a while that a file was not there.
    Words command{"nsenter",
                  "--net",
                  "--target",
                  id(),
                  "env",
                  "-i",
                  "PATH=/usr/bin:/bin",
                  "DEBUGINFOD_URLS=" + urls,
                  fmt::format("DEBUGINFOD_CACHE_PATH={}{}", cache_, ++asked_),
                  built("memimg")};
    command.insert(command.end(), arguments.begin(), arguments.end());
    return run(command);
  }

 private:
  std::string cache_;
  mutable int asked_ = 0;
};

TEST_CASE("debuginfod has the library that an upgrade replaced", "[files][debuggers]") {
  NEEDS("root", "namespaces", "debuginfod", "ip", "gdb");
  const Scratch scratch;
  shell(R"(cd "$1"; mkdir served; cp "$2" plugin.so; cp "$2" served)",
        {scratch.path(), built("libplugin.so")});
  const Debuggee debuggee(built("debuggee"), scratch / "plugin.so");
  const std::string source = scratch / "1";
  memimg({"dump", debuggee.id(), "-D", source, "--no-sync"});
  const Address code(std::stoull(
      matches(proc_file(debuggee.pid(), "maps"), R"((\w+)-\w+ r-xp .*plugin\.so)").at(0), nullptr,
      16));
  const std::string expected = memory_of(debuggee.pid(), Range::of(code, kPage));
  shell(R"(rm "$1"; cp "$2" "$1")", {scratch / "plugin.so", built("puppet")});
  const Words read{"read", source, hex(code), std::to_string(kPage), "--raw"};

  const FileServer server(scratch);
  REQUIRE(eventually([&] { return server.ask(read).status == 0; }));
  const Outcome found = server.ask(read);
  CHECK(compare(found.out, expected) == "same");
  CHECK(found.err.empty());
  CHECK(
      contains(server.ask({"gdb", source, "--", "-nx", "-batch", "-ex", "thread apply all bt"}).out,
               "in call_through_plugin"));

  CHECK(contains(server.ask(read, " ").err, "is not the file that was mapped"));
  const Outcome unreachable = server.ask(read, "http://127.0.0.1:8003");
  CHECK(unreachable.status == 1);
  CHECK(occurrences(unreachable.err, "cannot be asked") == 1);
}

TEST_CASE("a file from debuginfod is judged like any other", "[files]") {
  NEEDS("root", "namespaces", "debuginfod", "ip");
  const Scratch scratch;
  shell(R"(cd "$1"; mkdir served; cp "$2" served; cp "$2" plugin.so; echo patch >> plugin.so)",
        {scratch.path(), built("libplugin.so")});
  const Debuggee debuggee(built("debuggee"), scratch / "plugin.so");
  memimg({"dump", debuggee.id(), "-D", scratch / "1", "--no-sync"});
  shell(R"(rm "$1")", {scratch / "plugin.so"});
  const FileServer server(scratch);
  CHECK(eventually([&] {
    return contains(server.ask({"info", scratch / "1"}).err,
                    "executable is not the file that was mapped");
  }));
}

}  // namespace
}  // namespace memimg::test
