#include <memimg/checkpoint.h>

#include "criu-mem/checkpoint/checkpoint_reader.h"
#include "images/format/staging.h"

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
  std::vector<std::pair<const PageFile*, RangeSet>> holes;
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
    holes.emplace_back(&file, file.file_ranges(released));
  }
  for (const auto& [file, ranges] : holes) {
    // A copy made of hard links would get the holes without the record.
    if (File::open(file->path()).status().st_nlink > 1) {
      fail(ErrorCode::kUnsupported,
           "{} has other hard links, which dedup would damage; remove them or copy it",
           file->path());
    }
  }
  // The record is durable before the first hole, so no reader ever takes a hole for zeros.
  if (new_bytes > 0) replace_file(level.path(names::kDedupRecord), seal(record));
  result.pages_released += new_bytes / chain.page_size();
  for (const auto& [page_file, ranges] : holes) {
    const File file = File::open(page_file->path(), O_RDWR | O_NOFOLLOW);
    const uint64_t before = allocated_bytes(file.status());
    for (const Range& range : ranges) {
      if (!file.data_ranges(range).empty()) store_io().punch(file, range);
    }
    result.bytes_freed += before - std::min(before, allocated_bytes(file.status()));
  }
}

}  // namespace

DedupResult dedup(const std::string& directory) {
  const std::shared_ptr<Chain> chain = open_chain(directory, Chain::Access::kModify);
  Needs needs = find_needs(*chain);
  // The older copies are about to go, so the newer ones had better be on the disk.
  sync_levels(*chain, 0);
  DedupResult result;
  for (size_t index = 1; index < chain->depth(); ++index)
    release_pages(*chain, index, needs, result);
  return result;
}

}  // namespace memimg
