#include "tools/bench/restorer.h"

#include <sys/resource.h>
#include <sys/wait.h>

#include <csignal>
#include <filesystem>
#include <thread>
#include <utility>

#include "tools/bench/contenders.h"

namespace memimg::bench {

Restorer::~Restorer() {
  if (is_running_) kill(target_.pid(), SIGKILL);
}

Words Restorer::our_dump(const std::string& directory, const Words& more) const {
  return memimg_command({"dump", target_.id(), "--restorable", "-D", directory, "--no-sync",
                         "--json", "--criu", criu_}) +
         more;
}

Clock::time_point Restorer::restore_with_memimg(const Words& arguments) {
  const auto start = Clock::now();
  const std::string result = memimg(Words{"restore", "--json", "--criu", criu_} + arguments).output;
  is_running_ = true;
  if (result.find("\"daemon_pid\":null") == std::string::npos)
    our_daemon_ = static_cast<int>(json_number(result, "daemon_pid"));
  return start;
}

Clock::time_point Restorer::restore_plainly(const std::string& directory) {
  const auto start = Clock::now();
  run({criu_, "restore", "-d", "-D", directory});
  is_running_ = true;
  return start;
}

Clock::time_point Restorer::restore_with_stock_daemon(const std::string& directory) {
  const std::string socket = directory + "/lazy-pages.socket";
  remove_all({socket});
  stock_daemon_.emplace(Words{criu_, "lazy-pages", "-D", directory});
  await("CRIU's daemon", [&] { return std::filesystem::exists(socket); });
  std::this_thread::sleep_for(std::chrono::milliseconds(5));
  const auto start = Clock::now();
  run({criu_, "restore", "-d", "--lazy-pages", "-D", directory});
  is_running_ = true;
  return start;
}

double Restorer::await_every_page() {
  if (stock_daemon_) stock_daemon_->wait();
  stock_daemon_.reset();
  rusage usage{};
  int status = 0;
  if (our_daemon_ != 0 &&
      (wait4(std::exchange(our_daemon_, 0), &status, 0, &usage) < 0 || status != 0))
    throw std::runtime_error("our lazy-pages daemon failed");
  return static_cast<double>(usage.ru_maxrss) / 1024;
}

void Restorer::end() {
  await_every_page();
  if (!std::exchange(is_running_, false)) return;
  kill(target_.pid(), SIGKILL);
  waitpid(target_.pid(), nullptr, 0);
}

}  // namespace memimg::bench
