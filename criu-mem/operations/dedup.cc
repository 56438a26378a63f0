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

// What one level is to lose.
struct Release {
  std::string place;
  pb::DedupRecord record;
  std::vector<std::pair<std::string, RangeSet>> holes;  // By the name of the blob.
  uint64_t new_bytes = 0;
};

Release plan_release(Chain& chain, size_t index, Needs& needs) {
  const Level& level = chain.level(index);
  Release release;
  release.place = level.place();
  for (const std::string& page_set : level.page_sets()) {
    const PageFile& file = chain.open_page_set(index, page_set).file;
    const RangeSet released = file.releasable(RangeSet(needs[&file])) | file.released();
    if (released.empty()) continue;
    release.new_bytes += released.bytes() - file.released().bytes();
    pb::ReleasedPages& entry = *release.record.add_files();
    entry.set_pages_id(file.pages_id());
    for (const Range& range : released) {
      entry.add_bounds(range.start.value());
      entry.add_bounds(range.end.value());
    }
    release.holes.emplace_back(names::pages(file.pages_id()), file.file_ranges(released));
  }
  return release;
}

}  // namespace

DedupResult dedup(const std::shared_ptr<Store>& store, const std::string& place) {
  const std::shared_ptr<Chain> chain = open_chain(store, place, Chain::Access::kModify);
  Needs needs = find_needs(*chain);
  std::vector<Release> releases;
  for (size_t index = 1; index < chain->local_depth(); ++index) {
    const Release& release = releases.emplace_back(plan_release(*chain, index, needs));
    // A copy that shared the blobs would get the holes without the record.
    for (const auto& [name, ranges] : release.holes) store->check_can_punch(release.place, name);
  }
  // The older copies are about to go, so the newer ones had better be on the disk.
  chain->sync(0);
  DedupResult result;
  for (const Release& release : releases) {
    // The record is durable before the first hole, so no reader ever takes a hole for zeros.
    if (release.new_bytes > 0)
      store->replace(release.place, names::kDedupRecord, seal(release.record));
    result.pages_released += release.new_bytes / chain->page_size();
    for (const auto& [name, ranges] : release.holes)
      result.bytes_freed += store->punch(release.place, name, ranges);
  }
  return result;
}

}  // namespace memimg
