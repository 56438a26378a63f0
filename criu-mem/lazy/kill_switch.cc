#include "criu-mem/lazy/kill_switch.h"

#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/socket.h>

#include <array>
#include <atomic>
#include <csignal>

#include "criu-mem/capture/kernel/procfs.h"
#include "images/util/socket.h"

namespace memimg {
namespace {

constexpr size_t kMostTriggers = 1 << 17;

// A program with many children must not use up our descriptors.
size_t most_with_descendants() {
  rlimit limit{};
  getrlimit(RLIMIT_NOFILE, &limit);
  return std::min<size_t>(2048, limit.rlim_cur / 4);
}

// As kill() takes it, so negative for a group. 0 once it has gone, when its pid may be a
// stranger's.
int owner_of(int trigger) {
  f_owner_ex owner{};
  if (fcntl(trigger, F_GETOWN_EX, &owner) != 0) return 0;
  return owner.type == F_OWNER_PGRP ? -owner.pid : owner.pid;
}

}  // namespace

// The descriptors of the triggers.
struct KillSwitch::Roster {
  std::atomic<size_t> count;
  std::array<int, kMostTriggers> triggers;
};

KillSwitch::KillSwitch()
    : vault_(make_socket_pair(SOCK_SEQPACKET)),
      outermost_(File::duplicate(vault_.first.descriptor(), "a socket")) {
  void* const shared =
      mmap(nullptr, sizeof(Roster), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  if (shared == MAP_FAILED) throw std::bad_alloc();
  roster_ = static_cast<Roster*>(shared);
}

KillSwitch::~KillSwitch() { munmap(roster_, sizeof(Roster)); }

int KillSwitch::make_trigger() {
  if (triggers_.size() == kMostTriggers)
    fail(ErrorCode::kUnsupported, "a lazy restore takes at most {} processes", kMostTriggers / 2);
  auto [outer, trigger] = make_socket_pair(SOCK_STREAM);
  const int descriptor = trigger.descriptor();
  // The trigger is in the queue too, so that it is still open when its peer closes.
  send_descriptors(trigger, std::array{descriptor, outermost_.descriptor()});
  outermost_ = std::move(outer);
  triggers_.push_back(std::move(trigger));
  if (fcntl(descriptor, F_SETSIG, SIGKILL) != 0 || fcntl(descriptor, F_SETFL, O_ASYNC) != 0)
    fail_errno("cannot watch over a process");
  roster_->triggers[roster_->count] = descriptor;
  ++roster_->count;
  return descriptor;
}

void KillSwitch::add(int pid) {
  const std::lock_guard lock(mutex_);
  if (pid <= 1 || by_pid_.contains(pid)) return;  // With 0, it is outside our pid namespace.
  if (spare_.empty()) spare_.push_back({make_trigger(), make_trigger()});
  const Triggers triggers = by_pid_[pid] = spare_.back();
  spare_.pop_back();
  if ((fcntl(triggers.process, F_SETOWN, pid) != 0 || fcntl(triggers.group, F_SETOWN, -pid) != 0) &&
      errno != ESRCH)
    fail_errno("cannot watch over process {}", pid);
}

std::vector<int> KillSwitch::recycle_triggers() {
  const std::lock_guard lock(mutex_);
  std::vector<int> alive;
  std::erase_if(by_pid_, [&](const auto& entry) {
    const auto& [pid, triggers] = entry;
    if (owner_of(triggers.process) != 0) {
      alive.push_back(pid);
    } else if (owner_of(triggers.group) == 0) {
      spare_.push_back(triggers);
      return true;
    }
    return false;
  });
  return alive;
}

void KillSwitch::add_descendants() {
  std::vector<int> pids = recycle_triggers();
  const size_t most = most_with_descendants();
  for (size_t i = 0; i < pids.size(); ++i) {
    try {
      for (const int child : list_children(pids[i])) {
        if (by_pid_.contains(child) || 2 * by_pid_.size() >= most) continue;
        add(child);
        pids.push_back(child);
      }
    } catch (const Error&) {
      // One that is not added is not ended, but still gets no zeros.
    }
  }
}

void KillSwitch::hold(std::span<const int> descriptors) {
  const std::lock_guard lock(mutex_);
  const size_t stale = messages_in_vault_;
  for (size_t first = 0; first < descriptors.size(); first += kMostDescriptors) {
    send_descriptors(vault_.second, descriptors.subspan(first).first(
                                        std::min(kMostDescriptors, descriptors.size() - first)));
    ++messages_in_vault_;
  }
  // A message that is read with no room for its descriptors drops them.
  for (size_t i = 0; i < stale; ++i, --messages_in_vault_) {
    char byte = 0;
    recv(vault_.first.descriptor(), &byte, 1, MSG_DONTWAIT);
  }
}

bool KillSwitch::fire() const {
  for (const int trigger : std::span(roster_->triggers).first(roster_->count)) {
    if (const int owner = owner_of(trigger); std::abs(owner) > 1) kill(owner, SIGKILL);
  }
  return roster_->count > 0;
}

void KillSwitch::disarm() {
  const std::lock_guard lock(mutex_);
  roster_->count = 0;
  for (const File& trigger : triggers_) fcntl(trigger.descriptor(), F_SETFL, 0);
}

}  // namespace memimg
