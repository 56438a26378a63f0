#include "images/remote/credential_program.h"

#include <spawn.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <thread>

#include "images/http/transport.h"
#include "images/util/socket.h"

namespace memimg {
namespace {

// A running helper, which is killed if it is still there at the end.
class CredentialHelper {
 public:
  CredentialHelper(std::string title, std::vector<std::string> command, std::string_view question)
      : title_(std::move(title)) {
    const File input = adopt(memfd_create("question", MFD_CLOEXEC), "a file in memory");
    input.write_at(0, bytes_of(question));
    posix_spawn_file_actions_t streams;
    posix_spawn_file_actions_init(&streams);
    posix_spawn_file_actions_adddup2(&streams, input.descriptor(), STDIN_FILENO);
    posix_spawn_file_actions_adddup2(&streams, output_.descriptor(), STDOUT_FILENO);
    posix_spawn_file_actions_addopen(&streams, STDERR_FILENO, "/dev/null", O_WRONLY, 0);
    posix_spawn_file_actions_addclosefrom_np(&streams, STDERR_FILENO + 1);
    std::vector<char*> argv(command.size() + 1);
    std::ranges::transform(command, argv.begin(), [](std::string& word) { return word.data(); });
    const int error = posix_spawnp(&pid_, argv[0], &streams, nullptr, argv.data(), environ);
    posix_spawn_file_actions_destroy(&streams);
    if (error != 0) {
      fail(ErrorCode::kPermission, "cannot run {}; install it, or take it out of the auth file",
           title_);
    }
  }
  CredentialHelper(const CredentialHelper&) = delete;
  CredentialHelper& operator=(const CredentialHelper&) = delete;
  ~CredentialHelper() {
    if (has_ended()) return;
    kill(pid_, SIGKILL);
    waitpid(pid_, nullptr, 0);
  }

  std::string await_answer(const HttpSettings& settings) {
    constexpr std::chrono::milliseconds kStep{2};
    for (auto left = settings.timeout; !has_ended(); left -= kStep) {
      throw_if_cancelled(settings);
      if (left.count() <= 0 || output_.size() > kMiB) {
        fail(ErrorCode::kIo, "{} gave no answer in time; check it, or {}", title_,
             describe(Remedy::kRaiseNetworkTimeout));
      }
      std::this_thread::sleep_for(kStep);
    }
    return output_.read_string_at(0, std::min(output_.size(), kMiB));
  }

 private:
  // Its status is not used: our caller may reap children, or ignore SIGCHLD.
  bool has_ended() {
    if (pid_ != 0 && waitpid(pid_, nullptr, WNOHANG) != 0) pid_ = 0;
    return pid_ == 0;
  }

  std::string title_;
  File output_ = adopt(memfd_create("answer", MFD_CLOEXEC), "a file in memory");
  pid_t pid_ = 0;
};

}  // namespace

std::string ask_credential_program(const std::string& title,
                                   const std::vector<std::string>& command,
                                   std::string_view question, const HttpSettings& settings) {
  return CredentialHelper(title, command, question).await_answer(settings);
}

}  // namespace memimg
