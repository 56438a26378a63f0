#include <spawn.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <thread>

#include "images/http/transport.h"
#include "images/remote/docker_credentials.h"
#include "images/store/json_value.h"
#include "images/util/socket.h"

namespace memimg {
namespace {

// A running helper, which is killed if it is still there at the end.
class CredentialHelper {
 public:
  CredentialHelper(std::string program, std::string_view question) : program_(std::move(program)) {
    const File input = adopt(memfd_create("question", MFD_CLOEXEC), "a file in memory");
    input.write_at(0, bytes_of(question));
    posix_spawn_file_actions_t streams;
    posix_spawn_file_actions_init(&streams);
    posix_spawn_file_actions_adddup2(&streams, input.descriptor(), STDIN_FILENO);
    posix_spawn_file_actions_adddup2(&streams, output_.descriptor(), STDOUT_FILENO);
    posix_spawn_file_actions_addopen(&streams, STDERR_FILENO, "/dev/null", O_WRONLY, 0);
    posix_spawn_file_actions_addclosefrom_np(&streams, STDERR_FILENO + 1);
    std::string verb = "get";
    const std::array<char*, 3> argv{program_.data(), verb.data()};
    const int error = posix_spawnp(&pid_, argv[0], &streams, nullptr, argv.data(), environ);
    posix_spawn_file_actions_destroy(&streams);
    if (error != 0) {
      fail(ErrorCode::kPermission, "cannot run {}; install it, or take it out of the auth file",
           program_);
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
        fail(ErrorCode::kIo, "{} gave no answer in time; check it, or {}", program_,
             describe(Remedy::kRaiseTimeout));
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

  std::string program_;
  File output_ = adopt(memfd_create("answer", MFD_CLOEXEC), "a file in memory");
  pid_t pid_ = 0;
};

}  // namespace

RegistryLogin ask_credential_helper(const std::string& name, const std::string& server,
                                    const HttpSettings& settings) {
  const std::string program = "docker-credential-" + name;
  if (name.find('/') != std::string::npos)
    fail(ErrorCode::kInvalidArgument, "{} has a slash; name a helper that is on $PATH", program);
  const std::string text = CredentialHelper(program, server).await_answer(settings);
  if (text.starts_with("credentials not found")) return {};
  const JsonValue answer = JsonValue::parse(text);
  if (!answer["Secret"].exists()) {
    fail(ErrorCode::kPermission, "{0} failed; see why with `echo {1} | {0} get`", program, server);
  }
  const std::string user = answer["Username"].text();
  const std::string secret = answer["Secret"].text();
  if (secret.empty()) return {};
  if (user == "<token>") return {.identity_token = secret, .source = program};
  return {.user = user, .password = secret, .source = program};
}

}  // namespace memimg
