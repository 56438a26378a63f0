#pragma once

#include "images/util/file.h"

namespace memimg {

// A file that has no name until it is complete, so that not even SIGKILL leaves half of one.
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
  std::string path_;
  std::string partial_;
  bool nameless_;
  File file_;
};

}  // namespace memimg
