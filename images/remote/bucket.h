// A repository below a prefix of an S3 bucket:
//
//   PREFIX/NAME                a manifest
//   PREFIX/blobs/sha256/HEX    a blob
//   PREFIX/.memimg/            the markers of pushes, prunes and reads that are under way
#pragma once

#include "images/remote/bucket_markers.h"
#include "images/remote/repository.h"

namespace memimg {

std::shared_ptr<Repository> open_bucket(const RemoteUrl& url, const HttpSettings& settings,
                                        const BucketRules& rules = {});

}  // namespace memimg
