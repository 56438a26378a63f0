#pragma once

#include "criu-mem/files/container_record.h"
#include "criu-mem/files/layers.h"

namespace memimg {

// The files of the image that a container ran from. Not thread-safe.
class ImageFiles {
 public:
  // From local storage. Nothing if it is not there.
  static std::optional<ImageFiles> of_container(const ContainerRecord& container);

  // `name` is a saved image, or else one in local storage; it throws if it is neither. Of several
  // saved together it takes the container's. `wanted` are the paths that will be looked for.
  static ImageFiles named(const std::string& name, const ContainerRecord& container,
                          const std::set<std::string>& wanted, const std::string& scratch_directory,
                          std::vector<std::string>& warnings);

  // Throws kNotFound unless it is a regular file.
  Candidate find(const std::string& path) const;

 private:
  explicit ImageFiles(std::string name) : name_(std::move(name)) {}

  std::string name_;
  std::vector<std::unique_ptr<Layer>> layers_;  // The highest first.
};

}  // namespace memimg
