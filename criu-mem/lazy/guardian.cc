// A guardian is a fork of a program with threads, so it takes no lock and allocates nothing.
#include "criu-mem/lazy/guardian.h"

#include <dirent.h>
#include <poll.h>
#include <sched.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <csignal>

#include "criu-mem/lazy/userfault.h"
#include "images/util/buffer.h"
#include "images/util/text.h"

namespace memimg {
namespace {

constexpr std::string_view kLastWords =
    "memimg: the lazy-pages daemon was killed before it had delivered every page, so any process "
    "that it was restoring is ended; restore it again\n";

void sleep_ms(int milliseconds) { poll(nullptr, 0, milliseconds); }

// Calls visit(descriptor, whether it is a userfaultfd).
template <typename Visit>
void for_each_descriptor(const Visit& visit) {
  const int directory = open("/proc/self/fd", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
  alignas(dirent64) std::array<char, 4096> entries;
  for (ssize_t size = 0; (size = getdents64(directory, entries.data(), entries.size())) > 0;) {
    for (ssize_t at = 0; at < size;) {
      const auto* entry = reinterpret_cast<const dirent64*>(&entries[at]);
      at += entry->d_reclen;
      const int descriptor = parse_number<int>(entry->d_name).value_or(directory);
      std::array<char, 32> kind{};
      if (descriptor != directory &&
          readlinkat(directory, entry->d_name, kind.data(), kind.size() - 1) > 0)
        visit(descriptor, std::string_view(kind.data()) == "anon_inode:[userfaultfd]");
    }
  }
  close(directory);
}

bool has_a_process(int userfault) { return !userfault::is_gone(userfault); }

// Closes every descriptor, a userfaultfd only once its process has gone.
[[noreturn]] void hold_until_gone() {
  for (int pause_ms = 1;; pause_ms = std::min(2 * pause_ms, 1000)) {
    bool holds_any = false;
    for_each_descriptor([&](int descriptor, bool is_userfault) {
      is_userfault&& has_a_process(descriptor) ? void(holds_any = true) : void(close(descriptor));
    });
    if (!holds_any) _exit(0);
    sleep_ms(pause_ms);
  }
}

// CRIU usually sees that its processes have died, and cleans up. In its last steps it no longer
// looks, and would wait for them for ever. Closes `criu`, a pidfd.
void end_if_stuck(int criu) {
  if (criu < 0) return;
  pollfd ended{criu, POLLIN, 0};
  int ready = 0;
  while ((ready = poll(&ended, 1, 3000)) < 0 && errno == EINTR) continue;
  if (ready == 0) syscall(SYS_pidfd_send_signal, criu, SIGKILL, nullptr, 0);
  close(criu);
}

// So that what ends the daemon, by its name, its group or its size, passes over this process.
void stand_apart() {
  sigset_t all;
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, nullptr);
  setsid();
  prctl(PR_SET_NAME, "lazy-guardian");
  const int score = open("/proc/self/oom_score_adj", O_WRONLY | O_CLOEXEC);
  std::ignore = write(score, "-1000", 5);
  close(score);
}

}  // namespace

Guardian::Guardian(const KillSwitch& kill_switch, const LazySocket& socket, int report_descriptor)
    : kill_switch_(kill_switch),
      socket_(socket),
      report_descriptor_(report_descriptor),
      daemon_(getpid()) {
  userfault::is_gone(-1);  // Its first call sets up what the others need.
  const Buffer stack(256 * kKiB);
  const auto start = [](void* self) -> int { static_cast<Guardian*>(self)->watch(); };
  // With no signal at its exit, the caller's own waits for children pass over it.
  pid_ = clone(start, std::to_address(stack.bytes().end()), CLONE_FILES, this);
  if (pid_ < 0) fail_errno("cannot start a process");
}

Guardian::~Guardian() {
  kill(pid_, SIGKILL);
  while (waitpid(pid_, nullptr, __WCLONE) < 0 && errno == EINTR) continue;
}

void Guardian::watch() const {
  stand_apart();
  sigset_t death;
  sigemptyset(&death);
  sigaddset(&death, SIGHUP);
  prctl(PR_SET_PDEATHSIG, SIGHUP);
  // The signal comes again each time that we pass to another of its threads, or to a stranger.
  while (getppid() == daemon_) sigwaitinfo(&death, nullptr);
  const int criu = kill_processes();
  std::ignore = write(report_descriptor_, kLastWords.data(), kLastWords.size());
  // CRIU may be waiting at the gate, for one of these to close.
  for_each_descriptor([&](int descriptor, bool is_userfault) {
    if (!is_userfault && descriptor != criu) close(descriptor);
  });
  end_if_stuck(criu);
  hold_until_gone();
}

int Guardian::kill_processes() const {
  LazySocket::TurnedAway outcome;
  for_each_descriptor(
      [&](int descriptor, bool /*is_userfault*/) { socket_.turn_away(descriptor, outcome); });
  const bool killed_any = kill_switch_.fire() || outcome.killed_any;
  return killed_any && outcome.criu > 1 ? static_cast<int>(syscall(SYS_pidfd_open, outcome.criu, 0))
                                        : -1;
}

void Guardian::end_processes(std::span<const int> userfaults) const {
  end_if_stuck(kill_processes());
  constexpr int kPatienceMs = 2000;
  for (int waited = 0; std::ranges::any_of(userfaults, has_a_process); ++waited) {
    if (waited < kPatienceMs) {
      sleep_ms(1);
      continue;
    }
    const pid_t child = fork();
    if (child == 0) {
      stand_apart();
      if (const pid_t holder = fork(); holder != 0) _exit(holder < 0 ? 1 : 0);
      hold_until_gone();
    }
    int status = 1;
    if (child > 0 && waitpid(child, &status, 0) == child && status == 0) return;
    waited = 0;
  }
}

}  // namespace memimg
