// Real programs, through every kind of dump and core, against gdb attached to the same process.
#include <csignal>
#include <numeric>

#include "test/support/debuggers.h"
#include "test/support/puppet.h"

namespace memimg::test {
namespace {

void check_stacks(int pid, const std::string& checkpoint, const Scratch& scratch) {
  const std::string id = std::to_string(pid);
  const std::string program = *read_link("/proc/" + id + "/exe");
  const std::map<int, Words> expected = gdb_backtraces({"-p", id});
  REQUIRE(expected.size() == threads_of(pid).size());
  memimg({"core", checkpoint, "--pid", id, "-o", scratch / "full"});
  memimg(
      {"core", checkpoint, "--pid", id, "-o", scratch / "slim", "--slim", "--stack-bytes", "128K"});
  CHECK(gdb_backtraces({program, scratch / "full"}) == expected);
  CHECK(gdb_backtraces({program, scratch / "slim"}) == expected);
  Words warnings = complaints(gdb({program, scratch / "full"}, {"info threads"}));
  std::erase_if(warnings, [](const std::string& line) { return contains(line, "auto-load"); });
  CHECK(warnings == Words{});

  // gdb also guesses its way through generated code, and invents frames for tail calls.
  const Json report = memimg_json({"report", checkpoint, "--pid", id});
  for (const Json& thread : report["threads"]) {
    Words theirs;
    for (const std::string& frame : expected.at(thread["tid"])) {
      if (frame.starts_with("0x")) theirs.push_back(hex(Address(std::stoull(frame, nullptr, 16))));
    }
    // A backtrace gives a signal frame no address, so gdb is asked for each frame's.
    if (std::ranges::count(expected.at(thread["tid"]), "<signal handler called>") > 0) {
      theirs = matches(gdb({"-p", id}, {"thread apply all -q frame apply all -q p/x $pc"}),
                       R"(= (0x\w+))");
    }
    CAPTURE(thread["tid"], theirs);
    CHECK(thread["frames"].size() >= std::min<size_t>(theirs.size(), 2));
    for (size_t i = 0; i < std::min({thread["frames"].size(), theirs.size(), size_t{3}}); ++i) {
      CHECK(std::ranges::count(theirs, thread["frames"][i]["pc"].get<std::string>()) > 0);
    }
  }
}

// Returns how many processes the tree has. The root's full core is left in `scratch`.
size_t check_program(const Child& child, const Scratch& scratch) {
  memimg({"dump", child.id(), "--tree", "-D", scratch / "1", "--no-sync"});
  memimg({"dump", child.id(), "--tree", "-D", scratch / "2", "--no-sync", "--parent", scratch / "1",
          "--live"});
  std::vector<int> pids;
  for (const Snapshot running = Snapshot::open(scratch / "2");
       const Process& process : running.processes()) {
    if (kill(process.pid, SIGSTOP) == 0) pids.insert(pids.begin(), process.pid);
  }
  for (const int pid : pids) {
    REQUIRE(eventually([&] {
      return std::ranges::all_of(threads_of(pid), [](int tid) { return state_of(tid) == 'T'; });
    }));
  }
  memimg(
      {"dump", child.id(), "--tree", "-D", scratch / "3", "--no-sync", "--parent", scratch / "2"});
  memimg({"dump", child.id(), "--tree", "-D", scratch / "4", "--no-sync", "--parent", scratch / "2",
          "--live"});
  const Snapshot plain = Snapshot::open(scratch / "3");
  for (const int pid : pids) {
    CAPTURE(pid);
    for (const Extent& extent : plain.memory(pid).extents()) {
      if (extent.kind != ExtentKind::kStored) continue;
      // Apart from the processor number that the kernel keeps for each thread.
      const std::string stored = read_memory(plain, extent.range, pid);
      const std::string actual = memory_of(pid, extent.range);
      CHECK(std::transform_reduce(stored.begin(), stored.end(), actual.begin(), size_t{0},
                                  std::plus(), std::not_equal_to()) <= 16);
    }
    if (pid == pids.front() || pid == pids.back()) check_stacks(pid, scratch / "4", scratch);
  }
  for (const int pid : pids) kill(pid, SIGCONT);
  return pids.size();
}

TEST_CASE("Redis", "[operations][programs]") {
  NEEDS("root", "gdb", "redis-server");
  const Scratch scratch;
  const Child server({"redis-server", "--port", "0", "--unixsocket", scratch / "socket", "--save",
                      "", "--logfile", "/dev/null"});
  const auto ask = [&](const std::string& words) {
    return run({"sh", "-c", "redis-cli -s \"$0\" " + words, scratch / "socket"}).out;
  };
  REQUIRE(eventually([&] { return ask("set greeting hello-from-a-test") == "OK\n"; }));
  check_program(server, scratch);
  CHECK(ask("get greeting") == "hello-from-a-test\n");
  CHECK(contains(memimg({"grep", "hello-from-a-test", scratch / "4"}), "hello-from-a-test"));
}

TEST_CASE("nginx", "[operations][programs]") {
  NEEDS("root", "gdb", "nginx");
  const Scratch scratch;
  write_file(
      scratch / "nginx.conf",
      fmt::format("daemon off; worker_processes 2; pid {0}/pid; error_log {0}/log; events {{}}\n"
                  "http {{ access_log off; server {{ listen unix:{0}/socket; return 200; }} }}",
                  scratch.path()));
  const Child server({"nginx", "-c", scratch / "nginx.conf", "-e", scratch / "log"});
  REQUIRE(eventually([&] {
    return occurrences(proc_file(server.pid(), fmt::format("task/{}/children", server.pid())),
                       " ") == 2;
  }));
  CHECK(check_program(server, scratch) == 3);
}

TEST_CASE("PostgreSQL", "[operations][programs]") {
  NEEDS("root", "gdb", "pg_createcluster");
  const Scratch scratch;
  const std::string as_owner =
      R"(cd "$0"; PATH=$(ls -d /usr/lib/postgresql/*/bin | tail -1):$PATH; exec setpriv --reuid=postgres --regid=postgres --clear-groups "$@")";
  const auto command = [&](Words words) {
    words.insert(words.begin(), {"sh", "-c", as_owner, scratch.path()});
    return words;
  };
  output_of({"chown", "postgres", scratch.path()});
  output_of(command({"initdb", "--no-sync", "-D", "data"}));
  Child server(command({"postgres", "-D", "data", "-k", scratch.path(), "-p", "5432", "-c",
                        "listen_addresses=", "-c", "autovacuum=off"}));
  const auto answers = [&] {
    return run(command({"psql", "-h", scratch.path(), "-p", "5432", "-Atc", "select 6 * 7"})).out ==
           "42\n";
  };
  REQUIRE(eventually(answers));
  CHECK(check_program(server, scratch) >= 4);
  CHECK(answers());
  kill(server.pid(), SIGINT);  // So that it removes its shared memory.
  CHECK(server.wait().status == 0);
}

// For programs that print a line when they are ready, and then echo one.
void check_echoing_program(const Words& command, const Scratch& scratch) {
  const Child child(command);
  REQUIRE(child.receive_line() == "ready");
  check_program(child, scratch);
  child.send("still here\n");
  CHECK(child.receive_line() == "still here");
}

TEST_CASE("Python with threads", "[operations][programs]") {
  NEEDS("root", "gdb", "/usr/bin/python3");
  check_echoing_program(
      {"/usr/bin/python3", "-uc",
       "import threading, time\n"
       "for _ in range(3): threading.Thread(target=time.sleep, args=[900], daemon=True).start()\n"
       "print('ready'); print(input())"},
      Scratch());
}

TEST_CASE("Node", "[operations][programs]") {
  NEEDS("root", "gdb", "node");
  check_echoing_program(
      {"node", "-e",
       "process.stdin.pipe(process.stdout); setTimeout(() => console.log('ready'), 200)"},
      Scratch());
}

TEST_CASE("a JVM", "[operations][programs]") {
  NEEDS("root", "gdb", "javac");
  const Scratch scratch;
  write_file(scratch / "Echo.java", R"(class Echo { public static void main(String[] unused) {
    var input = new java.util.Scanner(System.in); System.out.println("ready"); System.out.println(input.nextLine()); } })");
  output_of({"javac", scratch / "Echo.java"});
  check_echoing_program({"java", "-cp", scratch.path(), "Echo"}, scratch);
}

TEST_CASE("a Go program, in Delve too", "[operations][programs]") {
  NEEDS("root", "gdb", "dlv");
  const Scratch scratch;
  write_file(scratch / "echo.go", R"(package main
import ("bufio"; "fmt"; "os")
var answer = 41
func parked(never chan int) { <-never }
func main() {
  answer++
  go parked(make(chan int))
  fmt.Println("ready")
  line, _ := bufio.NewReader(os.Stdin).ReadString('\n')
  fmt.Print(line)
})");
  shell(R"(cd "$1"; GOCACHE="$1/cache" GOPATH="$1/path" go build -o echo echo.go)",
        {scratch.path()});
  check_echoing_program({scratch / "echo"}, scratch);
  const std::string session = shell(
      R"(cd "$1"; printf 'goroutines -t\np main.answer\nexit\n' | HOME="$1" dlv core echo full --allow-non-terminal-interactive)",
      {scratch.path()});
  INFO(session);
  CHECK(contains(session, "main.parked"));
  CHECK(contains(session, " 42\n"));
}

TEST_CASE("ASan, 32-bit and static builds", "[operations][programs]") {
  const std::string program = built(GENERATE("debuggee-asan", "debuggee-32", "debuggee-static"));
  NEEDS("root", "gdb");
  if (program.ends_with("-32")) NEEDS("32-bit");
  CAPTURE(program);
  Debuggee debuggee(program);
  check_program(debuggee, Scratch());
  debuggee.send("a");
  CHECK(debuggee.wait().status == 128 + SIGABRT);
}

}  // namespace
}  // namespace memimg::test
