#pragma once

#include "tools/bench/target.h"

namespace memimg::bench {

// PostgreSQL with its shared buffers full, serving two clients of pgbench's default transaction as
// fast as it can, on a Unix socket only. The probe is in the backend of the first client.
class Postgres : public Target {
 public:
  explicit Postgres(uint64_t buffers_mib);
  ~Postgres() override { stop(); }

  // The path of one of its programs, which Debian keeps off PATH.
  static std::string program(const std::string& name);

  int probed_pid() const override { return probe_.pid(); }
  // Throws unless pgbench commits something more.
  void await_commit() const;

 private:
  void fill_buffers(uint64_t mib) const;
  void start_load();
  void stop() noexcept;
  Words client(const std::string& name) const;
  std::string query(const std::string& sql) const;

  std::optional<Process> load_;
};

}  // namespace memimg::bench
