#pragma once

#include "criu-mem/files/image_registry.h"
#include "criu-mem/files/image_storage.h"
#include "criu-mem/files/layers.h"

namespace memimg {

struct ImageSearch {
  // A saved image, one in local storage, or a URL. If it is empty, the container's own: from local
  // storage, or else from its registry if `remote` allows that.
  std::string name;
  std::set<std::string> wanted;  // The paths that will be looked for.
  RemoteOptions remote;
  FetchSettings fetching;
};

// The files of the image that a container ran from. Not thread-safe.
class ImageFiles {
 public:
  // Throws if `search` names an image that is not there. Of several saved together it takes the
  // container's. `container` and `warnings` must outlive it.
  ImageFiles(ImageSearch search, const ContainerRecord& container,
             std::vector<std::string>& warnings);

  // Whether there is an image. The first call may ask the container's registry.
  bool is_there();
  // Throws kNotFound unless it is a regular file. A layer that cannot be fetched throws
  // FetchFailure if the image was named, and is otherwise a warning too.
  Candidate find(const std::string& path);
  // How a user can supply the image.
  std::string remedy() const;

 private:
  void use_named();
  void use(const SavedImage& image);
  void use(const StoredImage& image);
  void warn_if_other(const ImageNames& image);
  void warn_of_failure(const Error& error);

  ImageSearch search_;
  const ContainerRecord& container_;
  std::vector<std::string>& warnings_;
  std::string name_;
  std::optional<RemoteUrl> to_fetch_;
  bool is_there_ = false;
  std::vector<std::unique_ptr<Layer>> layers_;  // The highest first.
};

}  // namespace memimg
