#include "criu-mem/criu/criu_run.h"

#include <spawn.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <deque>

#include "criu-mem/criu/reaper.h"
#include "images/util/socket.h"
#include "images/util/text.h"
#include "proto/tasks.pb.h"

namespace memimg {
namespace {

// Returns errno.
int spawn(std::vector<std::string> words, const CriuRun::Setup& setup, const File& output,
          pid_t& pid) {
  std::vector<char*> argv;
  argv.reserve(words.size() + 1);
  for (std::string& word : words) argv.push_back(word.data());
  argv.push_back(nullptr);
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  for (const int stream : {STDOUT_FILENO, STDERR_FILENO})
    posix_spawn_file_actions_adddup2(&actions, output.descriptor(), stream);
  if (setup.passed_descriptor >= 0)
    posix_spawn_file_actions_adddup2(&actions, setup.passed_descriptor, setup.passed_descriptor);
  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  sigset_t signals;
  sigemptyset(&signals);
  posix_spawnattr_setsigmask(&attributes, &signals);
  sigfillset(&signals);
  posix_spawnattr_setsigdefault(&attributes, &signals);
  posix_spawnattr_setflags(&attributes,
                           static_cast<short>(POSIX_SPAWN_SETSIGDEF | POSIX_SPAWN_SETSIGMASK |
                                              (setup.own_group ? POSIX_SPAWN_SETPGROUP : 0)));
  const Spawn start = [&](pid_t& started) {
    return posix_spawnp(&started, argv[0], &actions, &attributes, argv.data(), environ);
  };
  const int error = setup.has_reaper ? spawn_under_reaper(start, pid) : start(pid);
  posix_spawnattr_destroy(&attributes);
  posix_spawn_file_actions_destroy(&actions);
  return error;
}

// The last few of the lines "[PREFIX] Error (FILE:LINE): TEXT" that say something, and of its
// advice. With none, the first line that is no warning, as for an option that CRIU does not know.
std::string complaint_in(std::string_view output) {
  constexpr size_t kMostLines = 3;
  std::deque<std::string_view> errors;
  std::string_view other;
  while (!output.empty()) {
    const std::string_view line = take_until(output, '\n');
    const auto has = [&](std::string_view part) { return line.find(part) != std::string::npos; };
    const size_t text = line.find("): ", line.find("Error ("));
    // CRIU goes on after failing to raise its own limit.
    if (line.ends_with("FAILED.") || has("RLIMIT_NOFILE for self")) continue;
    if (text != std::string_view::npos) {
      errors.push_back(line.substr(text + 3));
    } else if (has("Consider using")) {
      errors.push_back(line);
    } else if (other.empty() && !has("Warn ")) {
      other = line;
    }
    if (errors.size() > kMostLines) errors.pop_front();
  }
  std::string joined(errors.empty() ? other : "");
  for (const std::string_view error : errors) (joined += joined.empty() ? "" : "; ") += error;
  return joined;
}

}  // namespace

CriuRun::CriuRun(const CriuCommand& command, const Setup& setup)
    : name_(command.program + " " + setup.arguments.at(0)),
      output_(adopt(memfd_create("criu-output", MFD_CLOEXEC), "a file for CRIU's output")) {
  std::vector<std::string> words{command.program};
  words.insert(words.end(), setup.arguments.begin(), setup.arguments.end());
  words.insert(words.end(), command.arguments.begin(), command.arguments.end());
  if (const int error = spawn(std::move(words), setup, output_, pid_)) {
    fail(error == ENOENT ? ErrorCode::kNotFound : ErrorCode::kPermission,
         "cannot run {}: {}; install CRIU, or {}", command.program,
         std::generic_category().message(error), describe(Remedy::kNameCriu));
  }
  handle_ = File(static_cast<int>(syscall(SYS_pidfd_open, pid_, 0)), name_);
}

void CriuRun::reap(int flags) {
  while (!status_) {
    int status = 0;
    const pid_t ended = waitpid(pid_, &status, flags);
    if (ended == 0) return;
    if (ended > 0 || errno != EINTR) status_ = ended > 0 ? status : -1;
  }
}

bool CriuRun::has_ended() {
  reap(WNOHANG);
  return status_.has_value();
}

void CriuRun::check() {
  reap(0);
  const int status = status_.value_or(-1);
  if (status == 0) return;
  if (status == -1)
    fail(ErrorCode::kIo, "the outcome of {} was lost; do not ignore or reap SIGCHLD", name_);
  if (WIFSIGNALED(status))
    fail(ErrorCode::kIo, "{} was ended by signal {}", name_, WTERMSIG(status));
  const std::string complaint = complaint_in(output_.read_to_end());
  fail(ErrorCode::kIo, "{} failed: {}", name_, complaint.empty() ? "see its log" : complaint);
}

bool CriuRun::failed_to_be_lazy() {
  reap(0);
  if (status_ == 0) return false;
  const std::string output = output_.read_to_end();
  return output.find("Unable to open an userfaultfd") != std::string::npos ||
         output.find("lazy-pages.socket failed") != std::string::npos;
}

std::optional<std::chrono::nanoseconds> frozen_time_in(const std::string& stats) {
  constexpr size_t kMagicsAndSize = 12;
  pb::Statistics record;
  if (stats.size() < kMagicsAndSize || !record.ParseFromString(stats.substr(kMagicsAndSize)))
    return std::nullopt;
  return std::chrono::microseconds(uint64_t{record.dump().freezing_us()} +
                                   record.dump().frozen_us());
}

}  // namespace memimg
