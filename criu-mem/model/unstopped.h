// The threads that a partial capture lacks: their records, and what a user is told.
#pragma once

#include "criu-mem/model/snapshot_data.h"
#include "proto/tasks.pb.h"

namespace memimg {

using UnstoppedRecords = google::protobuf::RepeatedPtrField<pb::UnstoppedThread>;

void write_unstopped(const Process& process, UnstoppedRecords& records);
std::vector<UnstoppedThread> read_unstopped(const UnstoppedRecords& records);

bool is_partial(const SnapshotData& data);
void warn_of_unstopped(SnapshotData& data);

}  // namespace memimg
