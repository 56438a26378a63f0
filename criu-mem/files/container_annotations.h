#pragma once

#include <map>

#include "criu-mem/files/container_record.h"

namespace memimg {

// What the manifest of its checkpoint's image says, for Podman, CRI-O and containerd to know it by.
std::map<std::string, std::string> checkpoint_annotations(const ContainerRecord& container);

}  // namespace memimg
