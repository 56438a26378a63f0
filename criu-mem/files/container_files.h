// The files of a container that its engine saves beside the checkpoint: those that differ from the
// image's, those in /dev/shm, and those in its named volumes.
#pragma once

#include <map>
#include <set>

#include "images/store/store.h"

namespace memimg {

// The folder of an engine's archive that has CRIU's images.
inline constexpr const char* kImagesFolder = "checkpoint";

// The place at which an engine saved those files.
struct Bundle {
  std::shared_ptr<const Store> store;
  std::string place;
};

// By the path in the container.
using ContainerFiles = std::map<std::string, std::shared_ptr<const Blob>>;

// Those of the `wanted` paths that were saved in `bundle`. Compressed ones are unpacked
// into nameless files in `scratch_directory`.
ContainerFiles find_container_files(const Bundle& bundle, const std::set<std::string>& wanted,
                                    const std::string& scratch_directory);

// Whether an engine's description of a container is there.
bool is_container(const Bundle& bundle);

enum class Members {
  kAll,    // Of an archive.
  kKnown,  // Of a directory, where a user or the engine may keep other things: those that engines
           // put in an archive.
};

// What is in `bundle` besides the images of `levels`, which are places, newest first.
std::vector<FolderEntry> list_members(const Bundle& bundle, const std::vector<std::string>& levels,
                                      Members which);

}  // namespace memimg
