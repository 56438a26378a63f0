// The images that Podman, CRI-O and Buildah keep on this machine, in the format of
// containers/storage. They are read where they lie: nothing is locked, mounted or run.
#pragma once

#include "images/store/container_image.h"

namespace memimg {

struct StoredImage : ImageNames {
  std::vector<std::string> layers;  // Directories, the highest first.
};

// The first that `is_wanted`, in the places that storage.conf and the environment name, those where
// root and this user have them by default, and then `other_storage`, which may be empty.
std::optional<StoredImage> find_stored_image(
    const std::string& other_storage, const std::function<bool(const ImageNames&)>& is_wanted);

}  // namespace memimg
