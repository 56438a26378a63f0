// Real servers on loopback, for the parts that push.
#pragma once

#include "test/support/proxy.h"
#include "tools/bench/process.h"
#include "tools/bench/rounds.h"

namespace memimg::bench {

// A docker-registry or a radosgw, and a proxy in front of it that counts and delays.
class Server {
 public:
  enum class Kind { kRegistry, kBucket };
  // A registry keeps its blobs under the current directory, and a bucket in memory.
  explicit Server(Kind kind);

  std::string name() const { return kind_ == Kind::kRegistry ? "a registry" : "a bucket"; }
  // Of a checkpoint, on the server itself.
  std::string url(const std::string& name) const { return url_at(port_, name); }
  // The same through the proxy, which forgets what it has counted.
  std::string proxied_url(const std::string& name, std::chrono::milliseconds delay = {});
  // Since then: "sent" and "fetched" in MiB, with all headers, and "requests".
  Readings traffic() const;
  // Of a registry: removes all that it has.
  void clear() const;

 private:
  // Returns its port.
  int start();
  // A bucket's port is in the environment, so the URL holds until the next call.
  std::string url_at(int port, const std::string& name) const;

  Kind kind_;
  std::optional<Process> process_;
  int port_;
  test::Proxy proxy_;
};

// Makes key.txt, and returns its recipient.
std::string make_age_key();

}  // namespace memimg::bench
