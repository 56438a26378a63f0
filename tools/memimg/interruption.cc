#include "interruption.h"

#include <unistd.h>

#include <atomic>
#include <condition_variable>
#include <csignal>
#include <cstdio>
#include <optional>
#include <thread>

#include "output.h"

namespace memimg::cli {
namespace {

using namespace std::chrono_literals;

std::atomic<int> received_signal = 0;

// Drawn from a thread of its own: a terminal can block, and the target may be frozen.
class Bar {
 public:
  void update(uint64_t done, uint64_t total) {
    done_ = done;
    total_ = total;
    if (!thread_.joinable())
      thread_ = std::jthread([this](const std::stop_token& stop) { draw_until(stop); });
  }

  void hide() { thread_ = {}; }

 private:
  void draw_until(const std::stop_token& stop) const {
    constexpr size_t kWidth = 30;
    std::mutex mutex;
    std::unique_lock lock(mutex);
    std::condition_variable_any wake;
    bool drawn = false;
    while (
        !wake.wait_for(lock, stop, drawn ? 100ms : 500ms, [&] { return stop.stop_requested(); })) {
      const uint64_t total = std::max<uint64_t>(total_, 1);
      const uint64_t done = std::min<uint64_t>(done_, total);
      const std::string filled(done / std::max<uint64_t>(total / kWidth, 1), '#');
      std::fputs(fmt::format("\r[{:<{}.{}}] {} of {}\033[K", filled, kWidth, kWidth,
                             human_size(done), human_size(total))
                     .c_str(),
                 stderr);
      drawn = true;
    }
    if (drawn) std::fputs("\r\033[K", stderr);
  }

  std::atomic<uint64_t> done_ = 0;
  std::atomic<uint64_t> total_ = 0;
  std::jthread thread_;
};

Bar& bar() {
  static Bar instance;
  return instance;
}

}  // namespace

void catch_signals() {
  struct sigaction action {};
  action.sa_handler = [](int signal) { received_signal = signal; };
  action.sa_flags = SA_RESETHAND | SA_RESTART;
  for (const int signal : {SIGINT, SIGTERM, SIGHUP}) {
    struct sigaction before {};
    sigaction(signal, &action, &before);
    if (signal == SIGHUP && before.sa_handler == SIG_IGN)
      sigaction(signal, &before, nullptr);  // nohup
  }
  // Failed writes are reported like any other error.
  std::signal(SIGPIPE, SIG_IGN);
  std::signal(SIGXFSZ, SIG_IGN);
}

int stop_signal() { return received_signal; }

Progress silent_progress() {
  return [](uint64_t /*done*/, uint64_t /*total*/) { return stop_signal() == 0; };
}

Progress progress_bar() {
  if (isatty(STDERR_FILENO) == 0) return silent_progress();
  return [](uint64_t done, uint64_t total) {
    if (total > 0) bar().update(done, total);
    return stop_signal() == 0;
  };
}

void hide_progress() { bar().hide(); }

}  // namespace memimg::cli
