// Putting a container image of one layer in a registry or a bucket.
#pragma once

#include "images/remote/repository.h"
#include "images/runs/layout.h"

namespace memimg {

struct OneLayerImage {
  FileLayout tar;
  Compression compression = Compression::kNone;  // Or gzip or zstd.
  std::string architecture;                      // Such as "amd64".
  int64_t created_ns = 0;
  Annotations annotations;
};

// Gives it `name` once all of it is there, and returns the size of its layer. A compressed one goes
// through a nameless file in `scratch_directory`. Blobs that are there already are not sent.
uint64_t upload_image(Repository& repository, const std::string& name, const OneLayerImage& image,
                      const std::string& scratch_directory, const Progress& progress);

}  // namespace memimg
