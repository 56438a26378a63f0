// The layers of a container's image. Their paths are absolute, with "" for the root.
#pragma once

#include <set>

#include "criu-mem/files/candidate.h"

namespace memimg {

// A file of this name hides all that lower layers have in its folder.
inline constexpr const char* kOpaqueMarker = ".wh..wh..opq";
// The file that hides what lower layers have at `path`.
std::string whiteout_of(const std::string& path);

// One set of changes. Not thread-safe.
class Layer {
 public:
  struct Entry {
    enum class Type { kAbsent, kFolder, kLink, kFile, kOther };

    Type type = Type::kAbsent;
    std::string link = {};
    Candidate file = {};
    bool is_opaque = false;  // A folder that is marked so by other means than kOpaqueMarker.
  };

  Layer() = default;
  Layer(const Layer&) = delete;
  Layer& operator=(const Layer&) = delete;
  virtual ~Layer() = default;

  // All above `path` are folders in this layer. Throws if it cannot be read.
  virtual Entry at(const std::string& path) = 0;
};

// As overlayfs or fuse-overlayfs reads it.
std::unique_ptr<Layer> layer_in_directory(std::string directory);
// The archive is read at the first use. If it is compressed, files that have one of `likely_names`
// as their last part are unpacked then, to `scratch_directory`, and others when they are read.
std::unique_ptr<Layer> layer_in_archive(std::shared_ptr<const Blob> archive,
                                        std::set<std::string> likely_names,
                                        std::string scratch_directory);

// What the layers, the highest first, show together at `path`. No link leads out of them.
Layer::Entry look_through(const std::vector<std::unique_ptr<Layer>>& layers,
                          const std::string& path);

}  // namespace memimg
