// Joining the pages that CRIU sends to a checkpoint writer.
#pragma once

#include <functional>

#include "criu-mem/checkpoint/checkpoint_writer.h"
#include "criu-mem/criu/page_protocol.h"

namespace memimg {

struct Reception {
  // Whether the writer's parent is the very dump that CRIU has tracked writes since.
  bool trusts_tracking = false;
  Progress progress;
  uint64_t expected_bytes = 0;
  // Called with the names of the page sets, before CRIU is told of success.
  std::function<void(DumpKind kind, const std::vector<std::string>& page_sets)> on_end;
};

// Feeds one dump's pages to `writer`. False if CRIU gave up before the end.
[[nodiscard]] bool receive_dump(Connection& connection, CheckpointWriter& writer,
                                const StoreOptions& options, const Reception& reception);

}  // namespace memimg
