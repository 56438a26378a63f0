#pragma once

#include <chrono>
#include <functional>
#include <string>
#include <string_view>
#include <vector>

#include <memimg/export.h>

namespace memimg {

// How to reach checkpoints at a URL: oci://HOST/REPOSITORY:TAG, which may also be spelled
// docker://, or s3://BUCKET/PREFIX/NAME. Credentials are found as Podman and AWS's tools find them.
struct RemoteOptions {
  std::vector<std::string> identities = {};  // Paths of age identity files, which decrypt.
  bool plain_http = false;                   // Allow it to hosts other than loopback.
  // Follow what a source itself names: the URL of its parent, and its container's image.
  bool fetch = false;
  std::chrono::milliseconds timeout{30'000};  // How long a request may make no progress.
  // True ends a wait for the network with kCancelled. Several threads may ask at once, for as long
  // as the operation or the snapshot lasts.
  std::function<bool()> is_cancelled = {};
};

// Whether it starts as one of those URLs does. A file of such a name is "./NAME".
MEMIMG_EXPORT bool is_url(std::string_view name);

}  // namespace memimg
