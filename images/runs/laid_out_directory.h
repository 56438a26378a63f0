#pragma once

#include "images/runs/layout.h"

namespace memimg {

// A layout's files on disk, for another program to read. They are removed with it, as are the
// folders that it made for them.
class LaidOutDirectory {
 public:
  // It replaces no file.
  LaidOutDirectory(const DirectoryLayout& layout, const std::string& directory,
                   const Progress& progress);
  LaidOutDirectory(const LaidOutDirectory&) = delete;
  LaidOutDirectory& operator=(const LaidOutDirectory&) = delete;
  ~LaidOutDirectory();

 private:
  LaidOutDirectory() = default;
  void make_folder(const std::string& path);

  std::vector<std::string> made_;
};

}  // namespace memimg
