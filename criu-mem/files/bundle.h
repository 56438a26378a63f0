// What a container's engine saves around CRIU's images, packed or unpacked.
#pragma once

#include "images/store/store.h"

namespace memimg {

// The folder of an engine's archive that has CRIU's images.
inline constexpr const char* kImagesFolder = "checkpoint";

// The place at which an engine saved those files.
struct Bundle {
  std::shared_ptr<const Store> store;
  std::string place;
};

// Whether an engine's description of a container is there.
bool is_container(const Bundle& bundle);
// For a place that has such a description, but no checkpoint.
[[noreturn]] void fail_without_images(const std::string& place);

enum class Members {
  kAll,    // Of an archive.
  kKnown,  // Of a directory, where a user or the engine may keep other things: those that engines
           // put in an archive.
};

// What is in `bundle` besides the images of `levels`, which are places, newest first.
std::vector<FolderEntry> list_members(const Bundle& bundle, const std::vector<std::string>& levels,
                                      Members which);

}  // namespace memimg
