#include "criu-mem/checkpoint/flat_layout.h"

#include "criu-mem/checkpoint/checkpoint_plan.h"
#include "criu-mem/checkpoint/passing_on.h"

namespace memimg {

DirectoryLayout lay_out_flat_directory(const SnapshotData& data) {
  const CheckpointPlan plan(data);
  DirectoryLayout directory = plan.images();
  fit_inventory(directory, /*manifest=*/{}, /*parent=*/nullptr);
  uint32_t pages_id = 0;
  for (const PageSet& set : plan.memory())
    lay_out_plain(set, ++pages_id, data.page_size(), directory);
  return directory;
}

}  // namespace memimg
