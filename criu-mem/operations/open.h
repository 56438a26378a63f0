#pragma once

#include "criu-mem/operations/source.h"

namespace memimg {

Snapshot open_source(const Source& source, const OpenOptions& options);

}  // namespace memimg
