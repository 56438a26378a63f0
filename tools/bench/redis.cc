#include "tools/bench/redis.h"

#include <fmt/core.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <iostream>
#include <random>

namespace memimg::bench {
namespace {

using namespace std::chrono_literals;

constexpr int kWritesPerSecond = 5000;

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

}  // namespace

Redis::Redis(uint64_t mib, Setting setting) : socket_(probe_.directory() + "/redis.sock") {
  const Words command = (setting == Setting::kUnprobed ? Words{} : probe_.preload()) +
                        Words{"redis-server", "--port", "0",         "--unixsocket", socket_,
                              "--save",       "",       "--logfile", "/dev/null"};
  if (setting == Setting::kPodman) {
    pid_ = container_.emplace(command, probe_.directory()).pid();
  } else {
    start(command);
  }
  constexpr uint64_t kAtOnce = 2000;
  for (Client client(socket_); resident_mib() < static_cast<double>(mib); keys_ += kAtOnce) {
    client.set(kAtOnce, [&](uint64_t index) { return keys_ + index; });
  }
}

void Redis::change(double share) {
  // A write dirties about three pages: the value's, its object's and the key's entry.
  Client(socket_).overwrite(pages_in(resident_mib() * share) / 3, keys_);
}

std::jthread Redis::keep_writing() const {
  return std::jthread([this](const std::stop_token& stop) {
    try {
      Client client(socket_);
      // Writes that a freeze holds up are not made up for in a burst.
      for (auto due = Clock::now(); !stop.stop_requested();
           due = std::max(due + 1ms, Clock::now() - 20ms)) {
        std::this_thread::sleep_until(due);
        client.overwrite(kWritesPerSecond / 1000, keys_);
      }
    } catch (const std::runtime_error& error) {
      // Redis is gone, so the turn fails too.
      std::cerr << "memimg_bench: " << error.what() << '\n';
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
