#pragma once

#include <atomic>

#include "images/http/http_client.h"

namespace memimg {

// How this machine's clock compares with a server's, by the dates of its answers. Thread-safe.
class ServerClock {
 public:
  // A date has whole seconds and takes time to arrive, so clocks this close are taken to agree.
  static constexpr std::chrono::seconds kTolerance{5};

  // Takes an answer that has just come.
  void note(const HttpResponse& response);
  // How far this machine's clock is ahead, or behind if it is negative. Zero if the clocks agree.
  // It changes only by more than the tolerance, so a push that is repeated has the same manifest.
  std::chrono::seconds local_lead() const { return local_lead_; }

 private:
  std::atomic<std::chrono::seconds> local_lead_{};
};

}  // namespace memimg
