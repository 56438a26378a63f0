// A repository of a registry, by the OCI distribution specification.
#pragma once

#include "images/remote/repository.h"

namespace memimg {

std::shared_ptr<Repository> open_registry(const RemoteUrl& url, const HttpSettings& settings);

}  // namespace memimg
