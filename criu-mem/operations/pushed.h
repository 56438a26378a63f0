#pragma once

#include <memimg/checkpoint.h>

namespace memimg {

// What prune() does with a URL.
PruneResult prune_pushed(const std::string& url, const PruneOptions& options);

}  // namespace memimg
