// Real programs, through every kind of dump and core, against gdb attached to the same process.
#include <csignal>
#include <numeric>
#include <sstream>

#include "test/support/debuggers.h"
#include "test/support/mounted.h"
#include "test/support/tracking.h"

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
  // Its allocator brings in libstdc++, for which gdb runs a script.
  CHECK_FALSE(contains(try_memimg({"gdb", scratch / "4", "--", "-batch"}).err, "Traceback"));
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

// A server with its data and its socket in a scratch directory.
class Postgres {
 public:
  Postgres() {
    output_of({"chown", "postgres", scratch_.path()});
    output_of(command({"initdb", "--no-sync", "-D", "data"}));
    server_.emplace(
        command({"postgres", "-D", "data", "-k", scratch_.path(), "-c", "listen_addresses=", "-c",
                 "autovacuum=off", "-c", "fsync=off", "-c", "shared_buffers=48MB"}));
    REQUIRE(eventually([&] { return ask("select 6 * 7") == "42\n"; }));
  }

  const Child& server() const { return *server_; }

  Words command(Words words) const {
    const std::string as_owner =
        R"(cd "$0"; PATH=$(ls -d /usr/lib/postgresql/*/bin | tail -1):$PATH; export PGHOST=$0 PGPORT=5432; exec setpriv --reuid=postgres --regid=postgres --clear-groups "$@")";
    words.insert(words.begin(), {"sh", "-c", as_owner, scratch_.path()});
    return words;
  }
  std::string ask(const std::string& query) const {
    return run(command({"psql", "-Atc", query})).out;
  }

  // So that it removes its shared memory.
  void stop() {
    kill(server_->pid(), SIGINT);
    CHECK(server_->wait().status == 0);
  }

 private:
  Scratch scratch_;
  std::optional<Child> server_;
};

TEST_CASE("PostgreSQL", "[operations][programs]") {
  NEEDS("root", "gdb", "pg_createcluster");
  Postgres postgres;
  CHECK(check_program(postgres.server(), Scratch()) >= 4);
  CHECK(postgres.ask("select 6 * 7") == "42\n");
  postgres.stop();
}

Truth shared_memory_of(int pid) {
  Truth truth;
  std::istringstream maps(proc_file(pid, "maps"));
  for (std::string line; std::getline(maps, line);) {
    if (!contains(line, " rw-s ") || !line.ends_with("(deleted)")) continue;
    const Range range{Address(std::stoull(line, nullptr, 16)),
                      Address(std::stoull(line.substr(line.find('-') + 1), nullptr, 16))};
    truth.emplace_back(range, memory_of(pid, range));
  }
  return truth;
}

// For a busy program with some 64 MiB of shared memory. Every dump must be exact. One that meets a
// fork or a new mapping may read it all in the freeze, but not all of them may.
void check_shared_memory_is_tracked(const Child& child) {
  Witness witness(child.pid(), shared_memory_of);
  int tracked = 0;
  for (int i = 0; i < 30 && tracked < 3; ++i) {
    const Scratch scratch;
    DumpOptions options = witness.options();
    options.capture.tree = true;
    const StoreResult result = dump(child.pid(), scratch / "1", options);
    const Truth truth = witness.take();
    REQUIRE_FALSE(truth.empty());
    check_matches(Snapshot::open(result.directory), truth);
    if (witness.read_while_frozen() < 32 * kMiB) ++tracked;
  }
  CHECK(tracked == 3);
}

TEST_CASE("PostgreSQL's buffers are tracked under pgbench", "[operations][programs]") {
  NEEDS("root", "write-protection", "btf", "pg_createcluster");
  Postgres postgres;
  output_of(postgres.command({"pgbench", "-iq", "-s", "4"}));
  const auto commits = [&] {
    return std::stoi(postgres.ask("select count(*) from pgbench_history"));
  };
  {
    const Child load(postgres.command({"pgbench", "-n", "-c", "2", "-R", "500", "-T", "600"}));
    REQUIRE(eventually([&] { return commits() > 0; }));
    check_shared_memory_is_tracked(postgres.server());
    const int before = commits();
    CHECK(eventually([&] { return commits() > before; }));
  }
  CHECK(postgres.ask("select (select sum(abalance) from pgbench_accounts) = sum(delta) from "
                     "pgbench_history") == "t\n");
  postgres.stop();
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

  NEEDS("fuse");
  const Mounted mount({scratch / "4"});
  const std::string java = canonical_path(shell("printf %s $(command -v java)"));
  CHECK(contains(
      output_of({"jhsdb", "jstack", "--core", mount / "core", "--exe", mount / "sysroot" + java}),
      "Echo.main"));
}

TEST_CASE("the heap of a JVM with ZGC is tracked", "[operations][programs]") {
  NEEDS("root", "write-protection", "btf", "javac");
  const Scratch scratch;
  write_file(scratch / "Churn.java",
             R"(class Churn { public static void main(String[] unused) throws Exception {
    var kept = new int[6000][];
    for (int i = 0; System.in.available() == 0; ++i) {
      java.util.Arrays.fill(kept[i % kept.length] = new int[1000], i % kept.length);
      if (i == 4 * kept.length) System.out.println("ready");
      if (i > 4 * kept.length && i % 4 == 0) Thread.sleep(1);
    }
    int wrong = 0;
    for (int i = 0; i < kept.length; ++i) for (int word : kept[i]) if (word != i) ++wrong;
    System.out.println("wrong " + wrong); } })");
  output_of({"javac", scratch / "Churn.java"});
  const Child jvm({"java", "-XX:+UseZGC", "-Xms64m", "-Xmx64m", "-XX:+AlwaysPreTouch",
                   "-Xlog:disable", "-cp", scratch.path(), "Churn"});
  REQUIRE(jvm.receive_line() == "ready");
  check_shared_memory_is_tracked(jvm);
  jvm.send("\n");
  CHECK(jvm.receive_line() == "wrong 0");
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
  const auto check_in_delve = [&](const std::string& program, const std::string& core) {
    const std::string session = shell(
        R"(printf 'goroutines -t\np main.answer\nexit\n' | HOME="$1" dlv core "$2" "$3" --allow-non-terminal-interactive)",
        {scratch.path(), program, core});
    INFO(session);
    CHECK(contains(session, "main.parked"));
    CHECK(contains(session, " 42\n"));
  };
  check_in_delve(scratch / "echo", scratch / "full");

  NEEDS("fuse");
  const Mounted mount({scratch / "4"});
  check_in_delve(mount / "sysroot" + scratch / "echo", mount / "core");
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
