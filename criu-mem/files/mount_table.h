#pragma once

#include "images/runs/blob.h"

namespace memimg {

// The mounts of one namespace, from CRIU's mountpoints-N.img. Its paths have "" for the root.
class MountTable {
 public:
  struct Mount {
    uint32_t id = 0;
    uint32_t parent_id = 0;
    uint32_t device = 0;
    std::string root;   // The part of its filesystem that it shows.
    std::string point;  // Where, with no links.
  };

  // Throws kCorrupt.
  explicit MountTable(const Blob& image);

  // The one that a process reaches `path` through. Null for the root's.
  const Mount* mount_of(const std::string& path) const;

 private:
  std::vector<Mount> mounts_;
};

}  // namespace memimg
