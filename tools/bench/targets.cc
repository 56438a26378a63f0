#include "tools/bench/targets.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <csignal>
#include <filesystem>
#include <random>

namespace memimg::bench {
namespace {

using namespace std::chrono_literals;

std::string fresh_name(std::string_view prefix) {
  static int count = 0;
  return fmt::format("{}-{}", prefix, ++count);
}

uint64_t pages_in(double mib) { return static_cast<uint64_t>(mib * (1 << 20)) / getpagesize(); }

std::string document(std::mt19937_64& random) {
  constexpr std::array kWords{"order",   "basket",    "invoice", "shipped", "pending",  "refund",
                              "express", "warehouse", "north",   "south",   "priority", "gift",
                              "member",  "coupon",    "review",  "delayed"};
  const auto word = [&] { return kWords.at(random() % kWords.size()); };
  std::string note;
  for (int i = 0; i < 12; ++i) (note += word()) += ' ';
  return fmt::format(
      R"({{"id":{},"session":"{:016x}{:016x}","email":"user{}@example.com","created":{},"score":{},)"
      R"("status":"{}","tags":["{}","{}","{}"],"note":"{}"}})",
      random() % 1'000'000'000, random(), random(), random() % 10'000'000,
      1'700'000'000 + random() % 50'000'000, random() % 10'000, word(), word(), word(), word(),
      note);
}

class Client {
 public:
  explicit Client(const std::string& path)
      : socket_(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0)), random_(std::random_device()()) {
    sockaddr_un address{AF_UNIX, {}};
    path.copy(address.sun_path, sizeof address.sun_path - 1);
    for (int tries = 0;
         connect(socket_, reinterpret_cast<sockaddr*>(&address), sizeof address) != 0; ++tries) {
      if (tries == 1000) throw std::runtime_error("Redis does not answer");
      std::this_thread::sleep_for(10ms);
    }
  }
  Client(const Client&) = delete;
  Client& operator=(const Client&) = delete;
  ~Client() { close(socket_); }

  // Sets the keys that `key_at` gives for 0 to count-1, and waits for the answers.
  void set(uint64_t count, const std::function<uint64_t(uint64_t)>& key_at) {
    std::string requests;
    for (uint64_t i = 0; i < count; ++i) {
      const std::string value = document(random_);
      requests += fmt::format("*3\r\n$3\r\nSET\r\n$13\r\nkey:{:09}\r\n${}\r\n{}\r\n", key_at(i),
                              value.size(), value);
    }
    std::string answers(count * std::string_view("+OK\r\n").size(), '\0');
    if (send(socket_, requests.data(), requests.size(), MSG_NOSIGNAL) != std::ssize(requests) ||
        recv(socket_, answers.data(), answers.size(), MSG_WAITALL) != std::ssize(answers)) {
      throw std::runtime_error("Redis has stopped serving");
    }
  }

  void get(uint64_t count, uint64_t keys) {
    std::string requests;
    for (uint64_t i = 0; i < count; ++i)
      requests += fmt::format("*2\r\n$3\r\nGET\r\n$13\r\nkey:{:09}\r\n", random_() % keys);
    send(socket_, requests.data(), requests.size(), MSG_NOSIGNAL);
    // Each document has one closing brace.
    std::array<char, 1 << 16> answers;
    while (count > 0) {
      const ssize_t got = recv(socket_, answers.data(), answers.size(), 0);
      if (got <= 0) throw std::runtime_error("Redis has stopped serving");
      count -= std::count(answers.begin(), answers.begin() + got, '}');
    }
  }

  void overwrite(uint64_t count, uint64_t keys) {
    set(count, [&](uint64_t /*index*/) { return random_() % keys; });
  }

 private:
  int socket_;
  std::mt19937_64 random_;
};

uint64_t touched_pages(const Synthetic::Shape& shape) {
  return shape.touched_pages == 0 ? pages_in(static_cast<double>(shape.mib)) : shape.touched_pages;
}

Words synthetic_command(const Synthetic::Shape& shape) {
  Words command{built("bench_synthetic"), std::to_string(shape.mib),
                std::to_string(touched_pages(shape)), std::to_string(shape.forks)};
  if (shape.huge_pages) command.emplace_back("huge");
  return command;
}

Words redis_command(const std::string& socket) {
  return {"redis-server", "--port", "0",         "--unixsocket", socket,
          "--save",       "",       "--logfile", "/dev/null"};
}

}  // namespace

Target::Target(const Words& command, Probe probe) {
  if (probe == Probe::kWithout) {
    process_.emplace(command);
    return;
  }
  const std::string path = std::filesystem::absolute(fresh_name("probe"));
  const int file = open(path.c_str(), O_RDWR | O_CREAT | O_CLOEXEC, 0600);
  if (file < 0 || ftruncate(file, sizeof(ProbeState)) != 0)
    throw std::system_error(errno, std::generic_category(), path);
  probe_ = static_cast<ProbeState*>(
      mmap(nullptr, sizeof(ProbeState), PROT_READ | PROT_WRITE, MAP_SHARED, file, 0));
  close(file);
  Words probed{"env", "LD_PRELOAD=" + built("libbench_probe.so"),
               fmt::format("{}={}", kProbeVariable, path)};
  probed.insert(probed.end(), command.begin(), command.end());
  process_.emplace(probed);
}

Target::~Target() {
  if (probe_ != nullptr) munmap(probe_, sizeof(ProbeState));
}

double Target::resident_mib() const { return process_->memory_mib("status", "VmRSS:"); }
double Target::huge_page_mib() const {
  return process_->memory_mib("smaps_rollup", "AnonHugePages:");
}

double Target::stall_during(const std::function<void()>& work) const {
  const auto await_turns = [&] {
    for (const uint64_t before = probe_->turns; probe_->turns < before + 2;)
      std::this_thread::sleep_for(1ms);
  };
  await_turns();
  probe_->longest_gap_ns = 0;
  work();
  await_turns();
  return static_cast<double>(probe_->longest_gap_ns) / 1e6;
}

Synthetic::Synthetic(const Shape& shape)
    : Target(synthetic_command(shape), shape.touched_pages == 0 ? Probe::kWith : Probe::kWithout),
      pages_(touched_pages(shape)) {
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

Redis::Redis(uint64_t mib)
    : Target(redis_command(fmt::format("redis-{}.sock", mib)), Probe::kWith),
      socket_(fmt::format("redis-{}.sock", mib)) {
  constexpr uint64_t kAtOnce = 2000;
  for (Client client(socket_); resident_mib() < static_cast<double>(mib); keys_ += kAtOnce) {
    client.set(kAtOnce, [&](uint64_t index) { return keys_ + index; });
  }
}

void Redis::change(double share) {
  // A write dirties about three pages: the value's, its object's and the key's entry.
  Client(socket_).overwrite(pages_in(resident_mib() * share) / 3, keys_);
}

std::jthread Redis::keep_writing(int per_second) const {
  return std::jthread([this, per_second](const std::stop_token& stop) {
    Client client(socket_);
    // Writes that a freeze holds up are not made up for in a burst.
    for (auto due = Clock::now(); !stop.stop_requested();
         due = std::max(due + 1ms, Clock::now() - 20ms)) {
      std::this_thread::sleep_until(due);
      client.overwrite(per_second / 1000, keys_);
    }
  });
}

void Redis::get(uint64_t count, const std::function<bool()>& is_enough) const {
  Client client(socket_);
  do client.get(count, keys_);
  while (!is_enough());
}

Redis::Service Redis::measure_service(std::chrono::milliseconds length) const {
  Client client(socket_);
  std::vector<double> latencies;
  const auto start = Clock::now();
  while (Clock::now() - start < length) {
    const auto sent = Clock::now();
    client.overwrite(1, keys_);
    latencies.push_back(milliseconds_since(sent));
  }
  const double rate = static_cast<double>(latencies.size()) * 1000 / milliseconds_since(start);
  std::ranges::sort(latencies);
  return {rate, latencies[latencies.size() * 99 / 100]};
}

}  // namespace memimg::bench
