// The memory for which gdb would show other bytes, instead of an error.
#include <memimg/core.h>

#include "criu-mem/model/file_copy.h"
#include "criu-mem/model/loader.h"
#include "criu-mem/operations/open_snapshot.h"

namespace memimg {

std::vector<Range> hidden_gaps(const Snapshot& snapshot, int pid) {
  const OpenSnapshot& source = OpenSnapshot::of(snapshot);
  const Pulse::Scope at_work(source.pulse());
  const SnapshotData& data = source.data();
  const ProcessRecord& process = data.process(pid);
  RangeSet near_files;
  RangeSet in_sysroot;
  for (const Mapping& mapping : process.mappings) {
    const Mapping* below = process.mapping_at(mapping.range.start - 1);
    if (mapping.file || (below != nullptr && below->file)) near_files.add(mapping.range);
    if (mapping.kind == MappingKind::kFile &&
        (data.file_of(mapping).is_found() || can_copy(data.file_of(mapping))))
      in_sysroot.add(mapping.range);
  }
  const Loader loader(process, data.page_size());
  for (const Loader::Image& image : loader.images()) in_sysroot.add(image.range);

  const RunMap& memory = process.memory;
  RangeSet gaps = (memory.ranges(ExtentKind::kMissing) & (near_files | in_sysroot)) |
                  memory.ranges(MissingReason::kDontDump) | memory.ranges(MissingReason::kDevice);
  // A mounted core shows its damage only when it is read, and gdb then tries the file.
  if (source.origin().chain) {
    Meter meter({}, 0);
    gaps = gaps | find_unreadable(process.own.only(in_sysroot), data.page_size(), meter);
  }
  return {gaps.begin(), gaps.end()};
}

}  // namespace memimg
