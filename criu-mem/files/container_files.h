// The files of a container that its engine saves beside the checkpoint: those that differ from the
// image's, those in /dev/shm, and those in its named volumes.
#pragma once

#include <map>
#include <set>

#include "criu-mem/files/bundle.h"

namespace memimg {

// By the path in the container.
using ContainerFiles = std::map<std::string, std::shared_ptr<const Blob>>;

// Those of the `wanted` paths that were saved in `bundle`. Compressed ones are unpacked
// into nameless files in `scratch_directory`.
ContainerFiles find_container_files(const Bundle& bundle, const std::set<std::string>& wanted,
                                    const std::string& scratch_directory);

}  // namespace memimg
