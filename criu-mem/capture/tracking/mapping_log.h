#pragma once

#include <map>
#include <memory>

#include "images/util/file.h"

namespace memimg {

// Where processes have called mmap, brk or mprotect, as the kernel's perf interface reports it.
// Each report is the whole mapping that resulted. It listens on every processor, which needs root.
class MappingLog {
 public:
  MappingLog();
  MappingLog(const MappingLog&) = delete;
  MappingLog& operator=(const MappingLog&) = delete;
  ~MappingLog();

  // Begins to keep what `pid` does. False if the kernel does not let us listen.
  bool follow(int pid);
  void forget(int pid) { changed_.erase(pid); }

  // While `pid` is frozen: the ranges since the last call; everything, if reports were lost.
  RangeSet take(int pid);

 private:
  class Ring;

  std::vector<std::unique_ptr<Ring>> rings_;
  std::map<int, std::vector<Range>> changed_;
};

}  // namespace memimg
