// The files of a container that its engine saves beside the checkpoint: those that differ from the
// image's, those in /dev/shm, and those in its named volumes.
#pragma once

#include <map>
#include <set>

#include "criu-mem/archive/unpack.h"

namespace memimg {

struct ContainerFiles {
  std::map<std::string, std::string> copies;  // By the path in the container.
  std::shared_ptr<ScratchDirectory> scratch;  // Holds them. Null if there are none.
};

// Unpacks those of the `wanted` paths that were saved with the directory `checkpoint`. If that came
// from an archive, `unpacked` is the archive's; otherwise it is empty.
ContainerFiles unpack_container_files(const std::string& checkpoint, const Unpacked& unpacked,
                                      const std::set<std::string>& wanted,
                                      const std::string& scratch_parent);

}  // namespace memimg
