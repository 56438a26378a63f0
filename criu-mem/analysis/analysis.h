// The sinks that answer questions. Each is as the public function of its name.
#pragma once

#include <memimg/analysis.h>
#include <memimg/core.h>

#include "criu-mem/model/snapshot_data.h"

namespace memimg {

std::vector<Extent> search(const SnapshotData& data, std::string_view pattern,
                           const SearchOptions& options,
                           const std::function<bool(Address)>& on_match);
std::vector<MappingChange> diff(const SnapshotData& before, const SnapshotData& after, int pid,
                                const Progress& progress);
Report report(const SnapshotData& data, int pid);
std::shared_ptr<const SnapshotData> slim(const SnapshotData& data, const SlimOptions& options);

}  // namespace memimg
