#pragma once

#include <string>

namespace memimg::bench {

// A sentence on the processor, memory, kernel, this directory's filesystem and the peers' versions.
std::string describe_machine(const std::string& criu);

}  // namespace memimg::bench
