// The processes that are dumped, each with the probe thread in it.
#pragma once

#include <functional>
#include <optional>
#include <thread>

#include "tools/bench/probe.h"
#include "tools/bench/process.h"

namespace memimg::bench {

class Target {
 public:
  Target(const Target&) = delete;
  Target& operator=(const Target&) = delete;
  virtual ~Target();

  int pid() const { return process_->pid(); }
  std::string id() const { return process_->id(); }
  double resident_mib() const;
  double huge_page_mib() const;
  // Writes to about this share of its pages.
  virtual void change(double share) = 0;

  // The longest gap that the probe saw while `work` ran, in milliseconds.
  double stall_during(const std::function<void()>& work) const;

 protected:
  enum class Probe { kWith, kWithout };
  Target(const Words& command, Probe probe);

  std::optional<Process> process_;

 private:
  ProbeState* probe_ = nullptr;
};

class Synthetic : public Target {
 public:
  struct Shape {
    uint64_t mib;
    uint64_t touched_pages = 0;  // 0: all of them. A sparse target has no probe thread.
    int forks = 0;
    bool huge_pages = false;
  };
  explicit Synthetic(const Shape& shape);

  void change(double share) override;
  // Has it read this share of its pages, and waits for its answer. It may have been restored.
  void read(double share) const;

 private:
  uint64_t pages_;
};

// Holding JSON documents of about 330 bytes. It listens on a Unix socket only.
class Redis : public Target {
 public:
  explicit Redis(uint64_t mib);

  void change(double share) override;
  // Overwrites random keys at this rate until the result is destroyed.
  [[nodiscard]] std::jthread keep_writing(int per_second) const;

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
  uint64_t keys_ = 0;
};

}  // namespace memimg::bench
