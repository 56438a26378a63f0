#pragma once

#include "tools/bench/process.h"

namespace memimg::bench {

// A command in a Podman container with the default seccomp profile and no network. Its root is the
// host's /usr, so no registry is needed, and Podman's state stays in the current directory.
class Container {
 public:
  // It sees the directory `shared` under the same name.
  Container(const Words& command, const std::string& shared);
  Container(const Container&) = delete;
  Container& operator=(const Container&) = delete;
  ~Container() { remove(); }

  // As the host sees it.
  int pid() const { return pid_; }

 private:
  Words podman(const Words& arguments) const;
  void remove() const noexcept;

  std::string home_;
  std::string cgroup_;
  int pid_ = 0;
};

}  // namespace memimg::bench
