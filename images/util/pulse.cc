#include "images/util/pulse.h"

#include <pthread.h>

#include <utility>

namespace memimg {
namespace {

thread_local Pulse* current_pulse = nullptr;

}  // namespace

Pulse::Scope::Scope(Pulse* pulse) : outer_(std::exchange(current_pulse, pulse)) {
  if (pulse == nullptr) return;
  if (clockid_t clock = 0;
      pulse->threads_++ == 0 && pthread_getcpuclockid(pthread_self(), &clock) == 0)
    pulse->first_thread_clock_ = clock;
  beat();
}

Pulse::Scope::~Scope() {
  if (current_pulse != nullptr) --current_pulse->threads_;
  current_pulse = outer_;
}

Pulse* Pulse::current() { return current_pulse; }

void Pulse::beat() {
  if (current_pulse != nullptr) current_pulse->beats_.fetch_add(1, std::memory_order_relaxed);
}

bool Pulse::has_stalled(std::chrono::nanoseconds patience) {
  const auto now = std::chrono::steady_clock::now();
  if (now < next_check_) return false;
  const auto period = patience / kChecks;
  next_check_ = now + period;

  timespec used{};
  clock_gettime(first_thread_clock_, &used);
  const auto computing = std::chrono::seconds(used.tv_sec) + std::chrono::nanoseconds(used.tv_nsec);
  // A thread that waits is woken now and then, which takes far less than this.
  const bool has_computed = computing - std::exchange(computing_seen_, computing) > period / 20;
  const uint64_t beats = beats_;
  const bool has_beaten = std::exchange(beats_seen_, beats) != beats;
  silent_checks_ = threads_ == 0 || has_beaten || has_computed ? 0 : silent_checks_ + 1;
  return silent_checks_ >= kChecks;
}

}  // namespace memimg
