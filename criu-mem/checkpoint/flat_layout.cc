#include "criu-mem/checkpoint/flat_layout.h"

#include "criu-mem/checkpoint/checkpoint_plan.h"
#include "criu-mem/checkpoint/passing_on.h"
#include "images/runs/page_set_name.h"
#include "images/util/text.h"

namespace memimg {
namespace {

bool is_read_by_criu(const std::string& page_set) {
  return parse_number<int>(page_set) || shared_object_id(page_set);
}

// Calls `adjust` on each page set first.
DirectoryLayout lay_out_sets(const SnapshotData& data,
                             const std::function<void(PageSet&)>& adjust) {
  CheckpointPlan plan(data);
  DirectoryLayout directory = plan.images();
  fit_inventory(directory, /*manifest=*/{}, /*parent=*/nullptr);
  uint32_t pages_id = 0;
  for (PageSet& set : std::move(plan).take_memory()) {
    if (!is_read_by_criu(set.name)) continue;
    adjust(set);
    lay_out_plain(set, ++pages_id, data.page_size(), directory);
  }
  return directory;
}

// A restore without a daemon would take other bytes for the deferred pages. It refuses one that
// is outside every mapping, and a lazy restore skips that like the others.
Range lowest_unmapped_page(const Process& process, uint64_t page_size) {
  Address address;
  while (const Mapping* mapping = process.mapping_at(address)) address = mapping->range.end;
  return Range::of(address, page_size);
}

}  // namespace

void require_restorable(const SnapshotData& data, const std::string& source) {
  if (data.coverage() == Coverage::kPagesOnly) {
    fail(ErrorCode::kUnsupported,
         "{} cannot be restored: it is a pre-dump, which has only pages; give the dump after it",
         source);
  }
  if (data.originals() == nullptr || !data.originals()->is_from_criu()) {
    fail(ErrorCode::kUnsupported,
         "{} cannot be restored: CRIU did not take it, so it lacks descriptors and namespaces; {}",
         source, describe(Remedy::kDumpRestorable));
  }
  if (const Architecture& machine = data.process(0).architecture;
      machine.byte_order != std::endian::native) {
    fail(ErrorCode::kUnsupported,
         "{} cannot be restored from here: it is from {}, whose CRIU reads only big-endian images",
         source, machine.name);
  }
  const auto require_pages = [&](const RunMap& runs) {
    for (const Run& run : runs) {
      // CRIU itself saves neither of these.
      if (run.kind != ExtentKind::kMissing || run.reason == MissingReason::kGuard ||
          run.reason == MissingReason::kNotSaved)
        continue;
      fail(ErrorCode::kMissingMemory, "{} cannot be restored: the memory at {} is missing: {}",
           source, run.range.start, describe(run.reason));
    }
  };
  for (const ProcessRecord& process : data.processes()) require_pages(process.own);
  for (const std::string& name : data.originals()->page_sets()) {
    if (shared_object_id(name)) require_pages(data.originals()->pages_of(name));
  }
}

DirectoryLayout lay_out_flat_directory(const SnapshotData& data) {
  return lay_out_sets(data, [](PageSet& /*set*/) {});
}

DirectoryLayout lay_out_lazy_directory(const SnapshotData& data, const PagesByProcess& deferred) {
  DirectoryLayout directory = lay_out_sets(data, [&](PageSet& set) {
    const std::optional<int> pid = parse_number<int>(set.name);
    if (!pid) return;
    const RangeSet skipped =
        deferred.at(*pid) | RangeSet(lowest_unmapped_page(data.process(*pid), data.page_size()));
    set.runs = RunMap::missing(skipped, MissingReason::kLazy)
                   .over(set.runs.only(RangeSet(Range::everything()) - skipped));
    set.lazy = {};
  });
  // A page that CRIU loads itself could bring a huge page with it, and so zeros in the place of
  // deferred neighbours. CRIU turns huge pages off meanwhile only for a process that has a parent
  // level, so each gets an empty one.
  DirectoryLayout parent;
  for (const auto& [pid, pages] : deferred)
    lay_out_plain({{std::to_string(pid)}, {}}, 1, data.page_size(), parent);
  for (auto& [name, file] : parent) directory[join_path(names::kParent, name)] = std::move(file);
  return directory;
}

}  // namespace memimg
