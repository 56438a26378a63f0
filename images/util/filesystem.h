// What the filesystem of a directory can do. A view of a bucket can do much less than a disk.
#pragma once

#include "images/util/file.h"

namespace memimg {

struct Abilities {
  // An open file can be written in any order, read back, cut, renamed and removed.
  bool edits_files = true;
  bool renames_files = true;
  bool renames_directories = true;
  bool removes_files = true;
};

// Only FUSE and 9p are put to the test, with files that are removed again. The last answer is
// remembered. If nothing can be made there, it claims everything, so that the real work says why.
Abilities abilities_of(const std::string& directory);

// Whether a server keeps it, whose inode numbers need not last.
bool is_served(const File& file);

// Whether it is what NFS or FUSE calls a removed file for as long as that is open.
bool is_removed_but_open(const std::string& name);

}  // namespace memimg
