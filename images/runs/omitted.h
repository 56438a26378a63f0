#pragma once

#include "images/runs/run_map.h"
#include "proto/pages.pb.h"

namespace memimg {

// Missing memory, as pagemaps and cores record it.
using OmittedRanges = google::protobuf::RepeatedPtrField<pb::OmittedRange>;
RunMap read_omitted(const OmittedRanges& records);
void write_omitted(const RunMap& runs, OmittedRanges& records);

}  // namespace memimg
