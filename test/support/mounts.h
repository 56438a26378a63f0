#pragma once

#include <sched.h>
#include <sys/mount.h>

#include <csignal>

#include "test/support/puppet.h"

namespace memimg::test {

// Moves the calling thread to mounts of its own, which the programs that it starts then share.
inline void make_mounts_private() {
  REQUIRE(unshare(CLONE_NEWNS) == 0);
  REQUIRE(mount(nullptr, "/", nullptr, MS_REC | MS_PRIVATE, nullptr) == 0);
}

// A directory that is unmounted before it is removed.
class MountPoint : public Scratch {
 public:
  MountPoint() { make_mounts_private(); }
  ~MountPoint() { umount2(path().c_str(), MNT_DETACH); }
};

// test/targets/fuse_server.c, serving.
class FuseServer : public Child {
 public:
  explicit FuseServer(const MountPoint& where) : Child({built("fuse-server"), where.path()}) {
    REQUIRE(receive_line() == "mounted");
  }

  void stop_answering() const {
    ::kill(pid(), SIGSTOP);
    REQUIRE(eventually([&] { return state_of(pid()) == 'T'; }));
  }
};

}  // namespace memimg::test
