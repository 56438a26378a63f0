#pragma once

#include "images/runs/folder_entry.h"
#include "images/runs/layout.h"

namespace memimg {

// The layout of a tar file, put together a member at a time. No member's bytes are read.
class TarLayout {
 public:
  void add(const FolderEntry& entry);
  // A regular file, whose bytes are those of `contents`.
  void add(const FolderEntry& entry, FileLayout contents);
  // With the mark of its end.
  FileLayout finish() &&;

 private:
  void append(FileLayout part);

  RunMap runs_;
  uint64_t size_ = 0;
  std::vector<std::shared_ptr<const void>> owners_;
};

}  // namespace memimg
