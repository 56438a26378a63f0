// A place for copies of memory that another program must find by name.
#pragma once

#include <memory>
#include <string>

#include <memimg/export.h>

namespace memimg {

// A private directory that is removed with all that it holds, except what is mounted in it.
//
// If its owner is killed, the next one that the same user makes in the same parent removes it. A
// child that the owner has forked counts as an owner until it exits or calls exec. The owner
// holds the directory's flock, so give a watch a folder inside it.
class MEMIMG_EXPORT ScratchDirectory {
 public:
  // By default `parent` is $TMPDIR, or else /var/tmp.
  explicit ScratchDirectory(const std::string& parent = "");
  ScratchDirectory(const ScratchDirectory&) = delete;
  ScratchDirectory& operator=(const ScratchDirectory&) = delete;
  ~ScratchDirectory();

  // Absolute.
  const std::string& path() const { return path_; }
  // Removes it now, as for a process that will end without running destructors.
  void remove() const;

 private:
  struct Lock;

  std::string path_;
  std::unique_ptr<Lock> lock_;
};

}  // namespace memimg
