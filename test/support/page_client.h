// Both ends of a page server, for tests.
#pragma once

#include "test/support/harness.h"

namespace memimg::test {

// A `memimg page-server` on loopback, which is listening. Its messages go to its output.
class RunningPageServer : public Child {
 public:
  explicit RunningPageServer(const std::string& directory, const Words& more = {});

  const std::string& port() const { return port_; }

 private:
  std::string port_;
};

// Speaks to it as CRIU does, with a header of 24 or 32 bytes.
class PageClient {
 public:
  enum Command : uint32_t { kOpen = 4, kAskForParent = 5, kAdd = 6, kEnd = 0x1023 };

  PageClient(const std::string& port, size_t header_size);
  PageClient(const RunningPageServer& server, size_t header_size)
      : PageClient(server.port(), header_size) {}

  void send(uint32_t command, uint64_t set_id, uint64_t address = 0, uint64_t pages = 0,
            std::string_view payload = {}) const;
  // Sends a reference to the bytes, as CRIU does, so the server reads them as they are by then.
  void send_by_reference(Bytes bytes) const;
  // Sends a request, and returns the reply; -2 if the server has gone.
  int ask(Command command, uint64_t set_id = 0) const;
  // Sends every page set of a level of CRIU's. Returns what the server said of its parent for each.
  std::vector<int> send_level(const std::string& directory) const;

 private:
  File socket_;
  size_t header_size_;
};

}  // namespace memimg::test
