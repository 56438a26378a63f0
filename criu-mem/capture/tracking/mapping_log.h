#pragma once

#include <map>
#include <memory>
#include <set>

#include "criu-mem/capture/kernel/task_thread.h"
#include "images/util/file.h"

namespace memimg {

// Where processes have called mmap, brk or mprotect, as the kernel's perf interface reports it.
// Each report is the whole mapping that resulted. It listens on every processor, which needs root,
// and has a thread that keeps the kernel's buffers from filling.
class MappingLog {
 public:
  MappingLog();
  MappingLog(const MappingLog&) = delete;
  MappingLog& operator=(const MappingLog&) = delete;
  ~MappingLog();

  // False if the kernel does not let us listen.
  bool listen();

  // Listens, and begins to keep what `pid` does.
  bool follow(int pid);
  void forget(int pid);
  // While `pid` is frozen: the ranges since the last call; everything, if reports were lost.
  RangeSet take(int pid);

  using Files = std::set<std::pair<dev_t, ino_t>>;
  // The files of which any process has made a shared, writable mapping since the last call. Nothing
  // if reports were lost.
  std::optional<Files> take_written_files();

 private:
  class Ring;

  void drain();

  std::vector<std::unique_ptr<Ring>> rings_;
  std::mutex mutex_;
  std::map<int, std::vector<Range>> changed_;
  std::optional<Files> written_files_;
  std::optional<TaskThread> drainer_;
};

}  // namespace memimg
