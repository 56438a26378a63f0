// The threads that a partial capture lacks, as checkpoints and cores record them.
#pragma once

#include <memimg/process.h>

#include "proto/tasks.pb.h"

namespace memimg {

using UnstoppedRecords = google::protobuf::RepeatedPtrField<pb::UnstoppedThread>;

void write_unstopped(const Process& process, UnstoppedRecords& records);
std::vector<UnstoppedThread> read_unstopped(const UnstoppedRecords& records);

}  // namespace memimg
