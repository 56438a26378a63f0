#pragma once

#include "images/util/file.h"

namespace memimg {

// A shell that removes our mount if we are killed. It has a session of its own, so what ends our
// process group spares it. On a machine with no shell it does nothing.
//
// libfuse's auto_unmount needs fusermount3 even for root, and in 3.14 leaves the mount if it looks
// while the kernel is still closing our descriptors.
class Janitor {
 public:
  explicit Janitor(const std::string& directory);
  Janitor(const Janitor&) = delete;
  Janitor& operator=(const Janitor&) = delete;
  // Sends it away.
  ~Janitor();

 private:
  File lifeline_;
  pid_t shell_ = 0;
};

}  // namespace memimg
