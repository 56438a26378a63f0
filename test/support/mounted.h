#pragma once

#include "test/support/harness.h"

namespace memimg::test {

// Whether anything is mounted at or below the directory.
inline bool has_mounts(const std::string& directory) {
  return contains(read_file("/proc/thread-self/mounts"), " " + directory);
}

// A `memimg mount --foreground` that has begun to serve. A test of it NEEDS("fuse").
class Mounted {
 public:
  // `arguments` has the source.
  explicit Mounted(const Words& arguments) : server_(command(arguments)) {
    REQUIRE(contains(server_.receive_line(), "mounted on"));
  }
  Mounted(const Mounted&) = delete;
  Mounted& operator=(const Mounted&) = delete;
  ~Mounted() { run({"fusermount3", "-uzq", path()}); }

  const std::string& path() const { return point_.path(); }
  std::string operator/(const std::string& name) const { return point_ / name; }
  int pid() const { return server_.pid(); }
  // Returns how the server ended.
  Outcome unmount() {
    output_of({"fusermount3", "-u", path()});
    return server_.wait();
  }

 private:
  Words command(Words arguments) const {
    arguments.insert(arguments.begin(), {built("memimg"), "mount"});
    arguments.insert(arguments.end(), {path(), "--foreground"});
    return arguments;
  }

  Scratch point_;
  Child server_;
};

}  // namespace memimg::test
