#pragma once

#include <map>
#include <optional>

#include "images/runs/layout.h"

namespace memimg {

// Folders, files and links to be served. A path is like "a/b", and the top's is empty. Every method
// throws Error on failure. Thread-safe.
class Tree {
 public:
  struct Item {
    mode_t type = 0;  // S_IFDIR, S_IFREG or S_IFLNK.
    int64_t modified_ns = 0;
    // Of a file. It keeps whatever its runs point into.
    std::shared_ptr<const FileLayout> contents = nullptr;
    std::string link = {};
    uint64_t version = 0;  // Files at one path have the same bytes if these are equal.
  };
  // The type of each item of a folder, by its name.
  using Listing = std::map<std::string, mode_t>;

  Tree() = default;
  Tree(const Tree&) = delete;
  Tree& operator=(const Tree&) = delete;
  virtual ~Tree() = default;

  virtual std::optional<Item> find(const std::string& path) = 0;
  // `path` is that of a folder.
  virtual Listing list(const std::string& path) = 0;
  // Called now and then, so that it can let go of what nobody has asked for lately.
  virtual void tidy() {}
};

}  // namespace memimg
