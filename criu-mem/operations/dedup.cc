

#include "criu-mem/checkpoint/chains.h"
#include "criu-mem/operations/on_store.h"

namespace memimg {
namespace {

using Needs = std::map<const Backing*, std::vector<Range>>;

// The offsets in each pages file that the newest level reads.
Needs find_needs(Chain& chain) {
  Needs needs;
  for (const std::string& page_set : chain.level(0).page_sets()) {
    for (const Run& run : chain.resolve(page_set)) {
      // A page of which the level omits a part is still read whole.
      for (const Range& pages : RangeSet(Range::of(Address(run.offset), run.range.size()))
                                    .rounded_out(chain.page_size())) {
        if (run.backing != nullptr) needs[run.backing].push_back(pages);
      }
    }
  }
  return needs;
}

void release_pages(Chain& chain, size_t index, Needs& needs, DedupResult& result) {
  const Level& level = chain.level(index);
  pb::DedupRecord record;
  std::vector<std::pair<std::string, RangeSet>> holes;
  uint64_t new_bytes = 0;
  for (const std::string& page_set : level.page_sets()) {
    const PageFile& file = chain.open_page_set(index, page_set).file;
    const RangeSet released = file.releasable(RangeSet(needs[&file])) | file.released();
    if (released.empty()) continue;
    new_bytes += released.bytes() - file.released().bytes();
    pb::ReleasedPages& entry = *record.add_files();
    entry.set_pages_id(file.pages_id());
    for (const Range& range : released) {
      entry.add_bounds(range.start.value());
      entry.add_bounds(range.end.value());
    }
    holes.emplace_back(names::pages(file.pages_id()), file.file_ranges(released));
  }
  Store& store = chain.store();
  // A copy that shared the blobs would get the holes without the record.
  for (const auto& [name, ranges] : holes) store.check_can_punch(level.place(), name);
  // The record is durable before the first hole, so no reader ever takes a hole for zeros.
  if (new_bytes > 0) store.replace(level.place(), names::kDedupRecord, seal(record));
  result.pages_released += new_bytes / chain.page_size();
  for (const auto& [name, ranges] : holes)
    result.bytes_freed += store.punch(level.place(), name, ranges);
}

}  // namespace

DedupResult dedup(const std::shared_ptr<Store>& store, const std::string& place) {
  const std::shared_ptr<Chain> chain = open_chain(store, place, Chain::Access::kModify);
  Needs needs = find_needs(*chain);
  // The older copies are about to go, so the newer ones had better be on the disk.
  chain->sync(0);
  DedupResult result;
  for (size_t index = 1; index < chain->depth(); ++index)
    release_pages(*chain, index, needs, result);
  return result;
}

}  // namespace memimg
