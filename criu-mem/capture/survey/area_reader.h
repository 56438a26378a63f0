#pragma once

#include "criu-mem/capture/kernel/procfs.h"

namespace memimg {

// The reader of a frozen process's areas, with their flags.
//
// Only smaps shows MADV_DONTDUMP, and it costs 4 to 13 ms for each GiB, during which the target
// cannot even call mmap. Where we may, a read-only BPF iterator fetches the flags instead.
class AreaReader {
 public:
  // Tries to load the iterator, which takes some milliseconds. False if smaps will have to do.
  bool use_iterator();

  std::vector<Area> read(int tid) const;

 private:
  bool add_flags(int tid, std::vector<Area>& areas) const;

  File program_;
  bool has_revisions_ = false;
};

}  // namespace memimg
