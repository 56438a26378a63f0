#pragma once

#include "images/remote/bucket_markers.h"

namespace memimg {

// Repository::remove for a bucket. If a name that stays cannot be read, it might need any blob: the
// other names still go, and then this throws.
uint64_t prune_bucket(S3Client& client, const BucketRules& rules,
                      const std::map<std::string, std::string>& digest_by_name);

}  // namespace memimg
