#pragma once

#include <thread>

#include "tools/bench/container.h"
#include "tools/bench/target.h"

namespace memimg::bench {

// Holding JSON documents of about 330 bytes. It listens on a Unix socket only.
class Redis : public ChangingTarget {
 public:
  enum class Setting { kBare, kUnprobed, kPodman };
  explicit Redis(uint64_t mib, Setting setting = Setting::kBare);

  void change(double share) override;
  // Overwrites random keys 5,000 times a second until the result is destroyed.
  [[nodiscard]] std::jthread keep_writing() const;

  struct Service {
    double requests_per_second;
    double p99_ms;
  };
  // One client overwrites random keys as fast as it can, one at a time.
  Service measure_service(std::chrono::milliseconds length) const;
  // One client gets `count` random keys at once, again and again until `is_enough` says so.
  void get(uint64_t count, const std::function<bool()>& is_enough) const;

 private:
  std::string socket_;
  std::optional<Container> container_;
  uint64_t keys_ = 0;
};

}  // namespace memimg::bench
