#include "foreground.h"

#include <fcntl.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <atomic>
#include <csignal>
#include <system_error>

#include "interruption.h"

namespace memimg::cli {
namespace {

std::atomic<pid_t> foreground_child = 0;

// In the child of a process that has other threads. It writes errno to `failures` if it fails.
[[noreturn]] void become(char* const* argv, pid_t parent, int failures) {
  for (int signal = 1; signal < NSIG; ++signal) std::signal(signal, SIG_DFL);
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  if (getppid() == parent) execvp(argv[0], argv);
  const int error = errno;
  std::ignore = write(failures, &error, sizeof error);
  _exit(1);
}

void pass_on_signals() {
  struct sigaction action {};
  action.sa_handler = [](int signal) {
    if (const pid_t child = foreground_child; child > 0) kill(child, signal);
  };
  action.sa_flags = SA_RESTART;
  for (const int signal : {SIGTERM, SIGHUP}) {
    struct sigaction before {};
    sigaction(signal, &action, &before);
    if (before.sa_handler == SIG_IGN) sigaction(signal, &before, nullptr);  // nohup
  }
  if (stop_signal() != 0) kill(foreground_child, SIGTERM);
}

}  // namespace

int run_in_foreground(std::vector<std::string> command) {
  std::vector<char*> argv;
  argv.reserve(command.size() + 1);
  for (std::string& word : command) argv.push_back(word.data());
  argv.push_back(nullptr);
  for (const int signal : {SIGINT, SIGQUIT}) std::signal(signal, SIG_IGN);
  std::signal(SIGTSTP, SIG_DFL);
  std::signal(SIGCHLD, SIG_DFL);

  const pid_t parent = getpid();
  std::array<int, 2> failures{};
  const pid_t child = pipe2(failures.data(), O_CLOEXEC) == 0 ? fork() : -1;
  if (child < 0) throw std::system_error(errno, std::generic_category(), "cannot start a process");
  if (child == 0) become(argv.data(), parent, failures[1]);
  foreground_child = child;
  pass_on_signals();
  close(failures[1]);
  int error = 0;
  std::ignore = read(failures[0], &error, sizeof error);
  close(failures[0]);
  int status = 0;
  waitpid(child, &status, 0);
  foreground_child = 0;
  if (error != 0)
    throw std::system_error(error, std::generic_category(), "cannot run " + command[0]);
  return WIFEXITED(status) ? WEXITSTATUS(status) : 1;
}

}  // namespace memimg::cli
