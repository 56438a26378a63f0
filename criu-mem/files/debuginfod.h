#pragma once

#include "criu-mem/files/candidate.h"

namespace memimg {

// Programs and libraries from the servers in $DEBUGINFOD_URLS, by way of elfutils' client and its
// cache. That is loaded only once there is something to ask. Not thread-safe.
class Debuginfod {
 public:
  explicit Debuginfod(Progress progress);
  Debuginfod(const Debuginfod&) = delete;
  Debuginfod& operator=(const Debuginfod&) = delete;
  ~Debuginfod();

  // Nothing if no server has it. If none can be reached, it says so in `warnings` and asks no more.
  std::optional<Candidate> find(const std::string& build_id, std::vector<std::string>& warnings);

 private:
  class Client;

  Progress progress_;
  bool can_ask_;
  std::unique_ptr<Client> client_;
};

}  // namespace memimg
