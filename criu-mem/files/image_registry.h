// Finding a container's image in a registry.
#pragma once

#include "criu-mem/files/container_record.h"
#include "images/remote/remote_image.h"

namespace memimg {

// Where its engine got the image. Nothing if the name has no registry in it, as for one that was
// built on its host.
std::optional<RemoteUrl> origin_of_image(const Container& container);

// The image at `url` for the architecture in `settings`; but a tag may have moved, so the very
// image that `container` records if the repository can name it. No layer is fetched yet.
SavedImage find_remote_image(const RemoteUrl& url, const Container& container,
                             const RemoteOptions& remote, FetchSettings settings);

}  // namespace memimg
