#include "test/support/restorable.h"

#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>

#include "criu-mem/capture/kernel/procfs.h"
#include "test/support/puppet.h"

namespace memimg::test {

Words criu_command(Words arguments) {
  const char* chosen = secure_getenv("CRIU");
  arguments.insert(arguments.begin(), chosen == nullptr ? "criu" : chosen);
  return arguments;
}

void write_script(const std::string& path, std::string_view text) {
  write_file(path, text);
  REQUIRE(chmod(path.c_str(), 0700) == 0);
}

bool has_members(int group) {
  while (waitpid(-group, nullptr, WNOHANG) > 0) continue;
  return kill(-group, 0) == 0;
}

Words recording_restore(const std::string& source) {
  return {"restore", source, "--working-set", source + ".hot", "--record", "1h"};
}

std::optional<int> guardian_of(int daemon) {
  for (const int child : list_children(daemon)) {
    if (stat_of(child).name() == "lazy-guardian") return child;
  }
  return std::nullopt;
}

Detached::Detached(const std::string& program, const Words& arguments) {
  // Some first processes take seconds to reap an orphan.
  prctl(PR_SET_CHILD_SUBREAPER, 1);
  Words command{built(program), home_.path()};
  command.insert(command.end(), arguments.begin(), arguments.end());
  pid_ = std::stoi(output_of(command));
}

Detached::~Detached() {
  kill(-pid_, SIGKILL);
  prctl(PR_SET_CHILD_SUBREAPER, 0);
}

bool Detached::is_running() const {
  waitpid(pid_, nullptr, WNOHANG);
  return has_members(pid_) || kill(pid_, 0) == 0;
}

void Detached::end() const {
  kill(-pid_, SIGKILL);
  REQUIRE(eventually([&] { return !is_running(); }));
}

void Detached::criu(const std::string& action, const std::string& directory, Words more) const {
  mkdir(directory.c_str(), 0700);
  more.insert(more.begin(), {action, "-D", directory, "-t", id()});
  output_of(criu_command(more));
}

Survivor::Survivor() : Detached("survivor", {}) { await_both(); }

std::string Survivor::signal(int number) const {
  REQUIRE(kill(-pid(), number) == 0);
  return await_both();
}

void Survivor::check_memory() const { CHECK(signal(SIGUSR2) == "wrong 0\nwrong 0\n"); }

void Survivor::check_restores_from(const std::string& directory) const {
  end();
  output_of(criu_command({"restore", "-d", "-D", directory}));
  check_memory();
}

std::string Survivor::check_criu_refuses(const std::string& directory) const {
  end();
  const Outcome outcome = run(criu_command({"restore", "-d", "-D", directory}));
  CHECK(outcome.status != 0);
  // A failing CRIU kills what it has made, and can leave it for us to reap.
  end();
  return outcome.err;
}

std::string Survivor::await_both() const {
  const std::string log = home_ / "log";
  REQUIRE(eventually([&] { return status_of(log) && occurrences(read_file(log), "\n") == 2; }));
  await_rest(pid());
  return shell(R"(cat "$1"; rm "$1")", {log});
}

Obedient::Obedient(const std::string& program, const Words& arguments)
    : Detached(program, arguments) {
  await_answer();
}

void Obedient::order(const std::string& text) const {
  write_file(home_ / "order.partial", text);
  REQUIRE(rename((home_ / "order.partial").c_str(), (home_ / "order").c_str()) == 0);
}

std::string Obedient::await_answer() const {
  const std::string path = home_ / "answer";
  REQUIRE(eventually([&] { return status_of(path) || !is_running(); }));
  std::string answer = status_of(path) ? read_file(path) : "it has ended";
  unlink(path.c_str());
  return answer;
}

std::string Obedient::ask(const std::string& text) const {
  order(text);
  return await_answer();
}

}  // namespace memimg::test
