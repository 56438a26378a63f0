#pragma once

#include "images/util/filesystem.h"

namespace memimg {

// A file that has no name until it is complete, so that not even SIGKILL leaves half of one.
//
// It can be written in any order. If its filesystem cannot do that, it is put together in the
// temporary directory, and publish() copies it.
class PendingFile {
 public:
  explicit PendingFile(std::string path);
  PendingFile(const PendingFile&) = delete;
  PendingFile& operator=(const PendingFile&) = delete;
  ~PendingFile();

  const File& file() const { return file_; }
  // Gives it its name. It is synced first if that replaces another.
  void publish() const;

 private:
  enum class Kept { kNameless, kAsPartial, kElsewhere };

  void copy_to(const std::string& path) const;
  void finish(const File& file) const;

  std::string path_;
  std::string partial_;
  Abilities can_;
  Kept kept_ = Kept::kElsewhere;
  File file_;
};

}  // namespace memimg
