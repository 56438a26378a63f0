// Container images in a registry or a bucket.
#pragma once

#include <memimg/progress.h>

#include "images/remote/repository.h"
#include "images/store/container_image.h"

namespace memimg {

// A blob of an image could not be had whole and right.
class FetchFailure : public Error {
 public:
  explicit FetchFailure(const Error& cause) : Error(cause) {}
};

struct FetchSettings {
  std::string scratch_directory;
  Progress progress;
  // As in an index, such as "amd64". Images for others are left out. Empty for all.
  std::string architecture = {};
};

// The images of `manifest`, which is what `url` names, and may be an index. The first read of a
// layer fetches all of it to a nameless file and checks its SHA-256, or throws FetchFailure. Only
// `repository` is ever asked, whatever `urls` a descriptor has.
std::vector<SavedImage> list_remote_images(const std::shared_ptr<Repository>& repository,
                                           const RemoteUrl& url, const ManifestText& manifest,
                                           const FetchSettings& settings);

// False if its manifest and configuration show that it is something else. No layer is read.
bool may_be_checkpoint(const SavedImage& image);

}  // namespace memimg
