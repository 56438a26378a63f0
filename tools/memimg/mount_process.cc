#include "mount_process.h"

#include <fcntl.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <csignal>

#include "output.h"

namespace memimg::cli {
namespace {

// Returns whether the parent is still there.
bool serve_for_parent(const Snapshot& snapshot, const std::string& directory, MountOptions options,
                      int lifeline) {
  setsid();
  for (const int signal : {SIGINT, SIGTERM}) std::signal(signal, SIG_DFL);
  // fusermount3 prints why it refuses, and that is no failure here.
  const int errors = fcntl(STDERR_FILENO, F_DUPFD_CLOEXEC, STDERR_FILENO + 1);
  dup2(open("/dev/null", O_WRONLY | O_CLOEXEC), STDERR_FILENO);
  bool has_parent = true;
  options.on_warning = [](const std::string& message) { print_warnings({message}); };
  options.on_mounted = [&](const std::optional<std::string>& program) {
    dup2(errors, STDERR_FILENO);
    const std::string answer = "+" + program.value_or("");
    send(lifeline, answer.data(), answer.size(), MSG_NOSIGNAL);
    char farewell = 0;
    has_parent = recv(lifeline, &farewell, 1, 0) == 1;
  };
  options.progress = [](uint64_t /*done*/, uint64_t /*total*/) { return false; };
  try {
    serve_mount(snapshot, directory, options);
  } catch (const std::exception&) {
    // The parent exports instead, and meets any fault of the source's itself.
  }
  return has_parent;
}

}  // namespace

MountProcess::MountProcess(const Snapshot& snapshot, const std::string& directory,
                           MountOptions options, const std::function<void()>& clean_up) {
  std::array<int, 2> ends{};
  if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends.data()) != 0) return;
  child_ = fork();
  close(ends[child_ == 0 ? 0 : 1]);
  if (child_ == 0) {
    if (!serve_for_parent(snapshot, directory, std::move(options), ends[1])) clean_up();
    _exit(0);
  }
  lifeline_ = ends[0];
  answer_.resize(size_t{2} * PATH_MAX);
  answer_.resize(std::max<ssize_t>(recv(lifeline_, answer_.data(), answer_.size(), 0), 0));
}

MountProcess::~MountProcess() {
  send(lifeline_, "", 1, MSG_NOSIGNAL);
  close(lifeline_);
  if (child_ > 0) waitpid(child_, nullptr, 0);
}

std::optional<std::string> MountProcess::program() const {
  return answer_.size() > 1 ? std::optional(answer_.substr(1)) : std::nullopt;
}

}  // namespace memimg::cli
