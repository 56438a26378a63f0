#include "criu-mem/mount/janitor.h"

#include <spawn.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>

#include "images/util/fail.h"

namespace memimg {
namespace {

// A directory that still answers is not a dead mount, and so not ours.
constexpr const char* kJanitorScript =
    R"(trap '' HUP INT TERM; read -r _ || [ -d "$0" ] || fusermount3 -uz "$0" || umount -l "$0")";

}  // namespace

Janitor::Janitor(const std::string& directory) {
  std::array<int, 2> ends{};
  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0)
    fail_errno("cannot create a socket");
  lifeline_ = File(ends[0], "a socket");
  const File theirs(ends[1], "a socket");

  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_adddup2(&actions, theirs.descriptor(), STDIN_FILENO);
  // Whoever reads a pipe of ours must not have to wait for it.
  posix_spawn_file_actions_addopen(&actions, STDOUT_FILENO, "/dev/null", O_WRONLY, 0);
  posix_spawn_file_actions_adddup2(&actions, STDOUT_FILENO, STDERR_FILENO);
  posix_spawn_file_actions_addclosefrom_np(&actions, STDERR_FILENO + 1);
  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSID);
  const std::array<const char*, 5> argv{"/bin/sh", "-c", kJanitorScript, directory.c_str()};
  if (posix_spawn(&shell_, argv[0], &actions, &attributes, const_cast<char**>(argv.data()),
                  environ) != 0)
    shell_ = 0;
  posix_spawnattr_destroy(&attributes);
  posix_spawn_file_actions_destroy(&actions);
}

Janitor::~Janitor() {
  if (shell_ == 0) return;
  send(lifeline_.descriptor(), "\n", 1, MSG_NOSIGNAL);
  while (waitpid(shell_, nullptr, 0) < 0 && errno == EINTR) {
  }
}

}  // namespace memimg
