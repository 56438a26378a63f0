#include "criu-mem/lazy/kill_switch.h"

#include <sys/mman.h>
#include <sys/socket.h>

#include <array>
#include <atomic>
#include <csignal>

#include "images/util/socket.h"

namespace memimg {
namespace {

constexpr size_t kMostTriggers = 1 << 17;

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
  if (pid <= 1) return;  // With 0, it is outside our pid namespace.
  for (const int owner : {pid, -pid}) {
    if (fcntl(make_trigger(), F_SETOWN, owner) != 0 && errno != ESRCH)
      fail_errno("cannot watch over process {}", pid);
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
