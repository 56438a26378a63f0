// Everything about a frozen process but its memory.
#pragma once

#include "criu-mem/capture/freezing/tracer.h"
#include "criu-mem/model/records.h"

namespace memimg {

// How many pid namespaces lie between ours and that of `pid`.
size_t namespace_depth(int pid);

// 0 if it is not visible `depth` namespaces down from ours.
int pid_in_namespace(int pid, size_t depth);

// With ids as they are `depth` namespaces down from ours. It has no mappings yet.
ProcessRecord describe_process(const FrozenProcess& frozen, size_t depth);

std::vector<SystemFact> describe_system();

}  // namespace memimg
