#include "background.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <filesystem>
#include <utility>
#include <vector>

#include "interruption.h"
#include "output.h"

namespace memimg::cli {
namespace {

int to_parent = -1;
std::vector<int> inherited_descriptors;

int open_system_log() {
  const int log = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
  const sockaddr_un address{AF_UNIX, "/dev/log"};
  if (connect(log, reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0) return log;
  close(log);
  return open("/dev/kmsg", O_WRONLY | O_CLOEXEC);
}

// Those that we were started with, perhaps for CRIU.
std::vector<int> list_inherited_descriptors() {
  std::vector<int> found;
  std::error_code ignored;
  for (const auto& entry : std::filesystem::directory_iterator("/proc/self/fd", ignored)) {
    const int descriptor = std::stoi(entry.path().filename());
    if (descriptor > STDERR_FILENO && fcntl(descriptor, F_GETFD) == 0) found.push_back(descriptor);
  }
  return found;
}

int await_worker(pid_t worker, int from_worker) {
  pollfd news{from_worker, POLLIN, 0};
  for (bool has_told = false; poll(&news, 1, 50) <= 0;) {
    // A terminal sends its own signal to the worker too, and a second of a kind is fatal.
    if (stop_signal() != 0 && !std::exchange(has_told, true))
      kill(worker, stop_signal() == SIGTERM ? SIGINT : SIGTERM);
  }
  char byte = 0;
  if (read(from_worker, &byte, 1) == 1) return 0;
  int status = 0;
  waitpid(worker, &status, 0);
  if (WIFEXITED(status)) return WEXITSTATUS(status);
  if (stop_signal() == 0) print_message("the work was ended by " + signal_name(WTERMSIG(status)));
  return 1;
}

}  // namespace

std::optional<int> fork_worker() {
  std::signal(SIGCHLD, SIG_DFL);
  std::array<int, 2> ends{};
  const pid_t worker = pipe2(ends.data(), O_CLOEXEC) == 0 ? fork() : -1;
  if (worker < 0) throw std::system_error(errno, std::generic_category(), "cannot start a process");
  close(ends[worker == 0 ? 0 : 1]);
  if (worker != 0) return await_worker(worker, ends[0]);
  to_parent = ends[1];
  inherited_descriptors = list_inherited_descriptors();
  return std::nullopt;
}

void leave_foreground() {
  setsid();
  const int nothing = open("/dev/null", O_RDWR | O_CLOEXEC);
  dup2(nothing, STDIN_FILENO);
  dup2(nothing, STDOUT_FILENO);
  struct stat errors {};
  if (fstat(STDERR_FILENO, &errors) != 0 || S_ISFIFO(errors.st_mode) || S_ISSOCK(errors.st_mode)) {
    const int log = open_system_log();
    dup2(log >= 0 ? log : nothing, STDERR_FILENO);
    close(log);
  }
  close(nothing);
  for (const int descriptor : inherited_descriptors) close(descriptor);
  std::ignore = write(to_parent, "", 1);
  close(to_parent);
}

}  // namespace memimg::cli
