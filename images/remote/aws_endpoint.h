#pragma once

#include "images/http/http_url.h"
#include "images/remote/aws_profile.h"

namespace memimg {

// Where a bucket is served.
struct AwsEndpoint {
  std::string region;
  std::string custom_url = {};        // Empty for AWS itself.
  std::string addressing_style = {};  // "path", "virtual", or anything else for the usual one.

  // From the environment, and then the profile. Throws kInvalidArgument for a bad setting.
  static AwsEndpoint configured(const AwsProfile& profile);

  // `key` is empty for the bucket itself.
  HttpUrl url_of(const std::string& bucket, const std::string& key) const;
};

// Whether it is fit to be a part of a host's name, as a region's name must be.
bool is_host_label(std::string_view text);

}  // namespace memimg
