#include "tools/bench/synthetic_target.h"

#include <csignal>

namespace memimg::bench {

Synthetic::Synthetic(const Shape& shape)
    : pages_(shape.touched_pages == 0 ? pages_in(static_cast<double>(shape.mib))
                                      : shape.touched_pages) {
  start((shape.touched_pages == 0 ? probe_.preload() : Words{}) +
        Words{built("bench_synthetic"), std::to_string(shape.mib), std::to_string(pages_),
              std::to_string(shape.forks)} +
        shape.traits);
  process_->read_line();
}

void Synthetic::change(double share) {
  sigqueue(process_->pid(), SIGUSR1, {static_cast<int>(share * static_cast<double>(pages_))});
  process_->read_line();
}

void Synthetic::read(double share) const {
  sigset_t answer;
  sigemptyset(&answer);
  sigaddset(&answer, SIGUSR2);
  pthread_sigmask(SIG_BLOCK, &answer, nullptr);
  sigqueue(pid(), SIGUSR2, {static_cast<int>(share * static_cast<double>(pages_))});
  const timespec patience{60, 0};
  while (sigtimedwait(&answer, nullptr, &patience) < 0) {
    if (errno != EINTR) throw std::runtime_error("the synthetic target does not answer");
  }
}

}  // namespace memimg::bench
