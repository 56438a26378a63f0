// Real runc and Podman.
#include <csignal>
#include <thread>

#include "test/support/puppet.h"
#include "test/support/registry.h"
#include "test/support/restorable.h"

namespace memimg::test {
namespace {

// Runs one function of test/support/engines.sh in a mount namespace of its own.
Words engine_command(const Scratch& scratch, const std::string& function) {
  const std::string script = MEMIMG_SOURCE_DIR "/test/support/engines.sh";
  return {"timeout", "-k",   "10",           "200",     "unshare", "--mount",
          "bash",    script, scratch.path(), built(""), function};
}

std::string run_with_engine(const std::string& function) {
  const Scratch scratch;
  return output_of(engine_command(scratch, function));
}

// test/targets/shifter.c in a Podman container.
class Contained {
 public:
  Contained()
      : engine_(engine_command(scratch_, "hold_in_podman")),
        pid_(std::stoi(engine_.receive_line())) {}
  Contained(const Contained&) = delete;
  Contained& operator=(const Contained&) = delete;
  // Killing the script would leave the container running.
  ~Contained() {
    engine_.send("\n");
    engine_.wait();
  }

  int pid() const { return pid_; }

  std::string ask(const std::string& order) const {
    const std::string home = fmt::format("/proc/{}/root/home/", pid_);
    unlink((home + "answer").c_str());
    write_file(home + "order", order);
    REQUIRE(eventually([&] { return status_of(home + "answer").has_value(); }));
    return read_file(home + "answer");
  }

 private:
  Scratch scratch_;
  Child engine_;
  int pid_;
};

TEST_CASE("a Podman container is tracked by userfaultfd, and survives our death", "[operations]") {
  using Clock = std::chrono::steady_clock;
  NEEDS("containers", "seccomp-filters", "write-protection", "podman", "runc");
  const Scratch scratch;
  const Contained target;
  REQUIRE(status_field(target.pid(), "Seccomp") == "2");
  const Words command{built("memimg"), "dump",      std::to_string(target.pid()),
                      "--live",        "--no-sync", "--json",
                      "--timeout",     "60",        "-D",
                      scratch / "1"};
  const auto start = Clock::now();
  CHECK(Json::parse(output_of(command))["tracker"] == "userfaultfd");
  const auto length = Clock::now() - start;

  std::mt19937_64 random(5);
  for (int i = 0; i < repetitions(100); ++i) {
    CAPTURE(i);
    shell("rm -rf \"$1\"", {scratch / "1"});
    Child tool(command);
    std::this_thread::sleep_for(length * (random() % 1000) / 1000);
    kill(tool.pid(), SIGKILL);
    tool.wait();
    REQUIRE(target.ask("check 1") == "wrong 0");
    REQUIRE(eventually([&] {
      return std::stoull(status_field(target.pid(), "SigBlk"), nullptr, 16) == 0 &&
             list_directory(fmt::format("/proc/{}/fd", target.pid())).empty();
    }));
  }

  // Stopped, so that its memory is still what was dumped.
  kill(target.pid(), SIGSTOP);
  REQUIRE(eventually([&] { return state_of(target.pid()) == 'T'; }));
  shell("rm -rf \"$1\"", {scratch / "1"});
  output_of(command);
  OpenOptions options;
  options.sysroot = fmt::format("/proc/{}/root", target.pid());
  check_matches(Snapshot::open(scratch / "1", options), truth_of(target.pid()));
}

TEST_CASE("runc checkpoints to our page server, and restores lazily from our daemon",
          "[operations]") {
  NEEDS("restoring", "containers", "runc");
  CHECK(run_with_engine("through_runc") == "wrong 0\n");
}

TEST_CASE("Podman restores what we export of a chain of its checkpoints", "[operations]") {
  NEEDS("restoring", "containers", "podman", "runc");
  CHECK(run_with_engine("through_podman") == "wrong 0\nsecond\n");
}

TEST_CASE("we read the image that Podman pushes, and it restores the one that we export",
          "[operations]") {
  NEEDS("restoring", "containers", "podman", "runc", "docker-registry");
  const NoRegistryLogins logins;
  logins.write("auth.json", "{}");  // Podman wants it to be there.
  const Registry registry;
  const Scratch scratch;
  Words command = engine_command(scratch, "through_registry");
  command.push_back(registry.host());
  CHECK(output_of(command) == "wrong 0\nnoted\n");
}

TEST_CASE("gdb opens Podman's archives and images with no flag", "[operations]") {
  NEEDS("restoring", "containers", "podman", "runc", "gdb");
  CHECK(occurrences(run_with_engine("debug_from_podman"),
                    "container first engine Podman\nmain\n") == 3);
}

}  // namespace
}  // namespace memimg::test
