#pragma once

#include "images/runs/blob.h"

namespace memimg {

// A file, folder or link, with what a tar file records of it.
struct FolderEntry {
  std::string name;   // Relative, with no "." or "..".
  uint32_t mode = 0;  // As st_mode, with the type.
  uint32_t uid = 0;
  uint32_t gid = 0;
  int64_t modified_ns = 0;
  std::string link = {};                           // Of a symbolic link.
  std::shared_ptr<const Blob> contents = nullptr;  // Of a regular file.
};

}  // namespace memimg
