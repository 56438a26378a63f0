#pragma once

#include "images/runs/blob.h"

namespace memimg {

// The same bytes. When they are read in order from the first, the read that reaches the last throws
// kCorrupt unless their SHA-256 is `hex`. Nothing is checked if there is no libcrypto.
std::shared_ptr<const Blob> checked_when_read_through(std::shared_ptr<const Blob> blob,
                                                      std::string hex);

}  // namespace memimg
