// A reaper is a fork of a program with threads, so it takes no lock and allocates nothing.
#include "criu-mem/criu/reaper.h"

#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <csignal>

#include "images/util/socket.h"
#include "images/util/text.h"

namespace memimg {
namespace {

// Kills and collects some of our children, whose own then become ours. False if there were none.
bool end_some_children() {
  std::array<char, 4096> text{};
  const int list = open("/proc/thread-self/children", O_RDONLY | O_CLOEXEC);
  std::string_view rest(text.data(), std::max<ssize_t>(read(list, text.data(), text.size()), 0));
  close(list);
  bool has_ended_any = false;
  while (!rest.empty()) {
    const int child = parse_number<int>(take_until(rest, ' ')).value_or(0);
    siginfo_t info{};
    // The wait proves that it is our child, even if /proc is another namespace's.
    if (waitid(P_PID, child, &info, WEXITED | WNOHANG | WNOWAIT | __WALL) != 0) continue;
    kill(child, SIGKILL);
    has_ended_any |= waitpid(child, nullptr, __WALL) == child;
  }
  return has_ended_any;
}

[[noreturn]] void end_as(int status) {
  if (WIFSIGNALED(status)) {
    prctl(PR_SET_DUMPABLE, 0);
    signal(WTERMSIG(status), SIG_DFL);
    kill(getpid(), WTERMSIG(status));
    sigset_t others;
    sigfillset(&others);
    sigdelset(&others, WTERMSIG(status));
    pthread_sigmask(SIG_SETMASK, &others, nullptr);
  }
  _exit(WIFEXITED(status) ? WEXITSTATUS(status) : 1);
}

// Writes the outcome of `spawn` to `report`. Every signal is blocked.
[[noreturn]] void run_reaper(const Spawn& spawn, int report) {
  prctl(PR_SET_CHILD_SUBREAPER, 1);
  prctl(PR_SET_NAME, "criu-reaper");
  signal(SIGCHLD, SIG_DFL);
  pid_t program = 0;
  const int error = spawn(program);
  // Others count on our parent's descriptors closing when it dies.
  dup2(report, 0);
  closefrom(1);
  std::ignore = write(0, &error, sizeof error);
  int status = W_EXITCODE(1, 0);
  if (error == 0) waitpid(program, &status, 0);
  while (status != 0 && end_some_children()) continue;
  end_as(status);
}

}  // namespace

int spawn_under_reaper(const Spawn& spawn, pid_t& pid) {
  auto [outcome, report] = make_pipe();
  sigset_t all;
  sigset_t before;
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, &before);
  pid = fork();
  if (pid == 0) run_reaper(spawn, report.descriptor());
  int error = pid < 0 ? errno : 0;
  report = {};
  // If the reaper is killed before it reports, its exit status tells.
  if (pid > 0) std::ignore = read(outcome.descriptor(), &error, sizeof error);
  if (pid > 0 && error != 0) waitpid(pid, nullptr, 0);
  pthread_sigmask(SIG_SETMASK, &before, nullptr);
  return error;
}

}  // namespace memimg
