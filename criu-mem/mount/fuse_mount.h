#pragma once

#include "criu-mem/mount/tree.h"

namespace memimg {

// A tree that is mounted, read-only and for this user alone. Threads of its own serve it.
class FuseMount {
 public:
  // Hears why a request was answered with EIO. Calls come from any thread.
  using OnFault = std::function<void(const std::string& why)>;

  // `directory` is canonical. Throws kUnsupported if this machine or user has no FUSE.
  static std::unique_ptr<FuseMount> start(Tree& tree, const std::string& directory,
                                          const OnFault& on_fault);

  FuseMount() = default;
  FuseMount(const FuseMount&) = delete;
  FuseMount& operator=(const FuseMount&) = delete;
  // Unmounts it. Whoever still has a file open gets errors from then on.
  virtual ~FuseMount() = default;

  // Waits up to `time` for someone to unmount it, and returns whether they have.
  virtual bool await_end(std::chrono::milliseconds time) = 0;
};

}  // namespace memimg
