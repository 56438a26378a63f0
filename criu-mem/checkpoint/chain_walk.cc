#include "criu-mem/checkpoint/chain_walk.h"

#include "criu-mem/checkpoint/mapping_reader.h"

namespace memimg {
namespace {

// One process's mappings and files at each level, without their pages. They are read again only
// when their images differ.
class Outlines {
 public:
  Outlines(const Chain& chain, const ProcessRecord& newest) : chain_(chain), newest_(newest) {}

  // Null for a pre-dump, and for a level that lacks the process. It lasts until the next call.
  const SnapshotBuilder* at(size_t index) {
    const Level& level = chain_.level(index);
    if (!level.has(address_space_image(newest_.pid))) return nullptr;
    if (const std::string key = key_of(level); key.empty() || key != key_) {
      key_ = key;
      outline_ = {};
      outline_.page_size = chain_.page_size();
      FileTable files(
          level, [](const std::string& /*page_set*/) { return RunMap(); }, outline_,
          newest_.architecture.byte_order);
      ProcessRecord& process = outline_.processes.emplace_back();
      process.pid = newest_.pid;
      read_mappings(level, read_address_space(level, process.pid), files, process);
    }
    return &outline_;
  }

 private:
  // Empty if its images cannot be compared without reading them.
  std::string key_of(const Level& level) const {
    if (level.is_from_criu()) return {};
    std::string key;
    for (const std::string& name : {address_space_image(newest_.pid), std::string("files.img")})
      key += level.has(name) ? level.listed(name)->checksum() : "";
    for (const pb::StoredFile& file : level.manifest().stored_files())
      key += file.SerializeAsString();
    return key;
  }

  const Chain& chain_;
  const ProcessRecord& newest_;
  std::string key_;
  SnapshotBuilder outline_;
};

// What one level's pagemap says of a page set.
struct ListedPages {
  RangeSet held;
  RangeSet changed;

  // `before` is what the level's parent held.
  static ListedPages read(const Level& level, const std::string& page_set, uint64_t page_size,
                          const RangeSet& before) {
    ListedPages pages;
    if (level.has(names::pagemap(page_set))) {
      const Pagemap map =
          parse_pagemap(level.open(names::pagemap(page_set), Magic::kPagemap), page_size);
      for (const PagemapEntry& entry : map.entries) {
        pages.held.add(entry.range);
        if (entry.placement != Placement::kInParent) pages.changed.add(entry.range);
      }
    }
    pages.changed = pages.changed | (before - pages.held);
    return pages;
  }
};

// Adds the addresses at which a mapping shows these offsets of its file.
void add_as_mapped(const RangeSet& offsets, const Mapping& mapping, RangeSet& addresses) {
  for (const Range& range : offsets.within(file_range(mapping)))
    addresses.add(
        Range::of(mapping.range.start + (range.start.value() - mapping.offset), range.size()));
}

// The oldest level from `level` on that has mappings. A pre-dump borrows those of its dump.
size_t next_with_mappings(const Chain& chain, size_t level, int pid) {
  const std::string pagemap = names::pagemap(std::to_string(pid));
  while (level > 0 && chain.level(level).has(pagemap) &&
         !chain.level(level).has(address_space_image(pid)))
    --level;
  return level;
}

// Whether two levels speak of the same contents.
bool is_same_version(const FileRecord& a, const FileRecord& b) {
  if (a.path != b.path || a.size != b.size || a.build_id != b.build_id) return false;
  if (a.evidence.digest && b.evidence.digest) return a.evidence.digest == b.evidence.digest;
  return a.evidence.stamp == b.evidence.stamp && a.modified_ns == b.modified_ns &&
         !a.evidence.unstable && !b.evidence.unstable;
}

// The bytes of a file that an older level left on disk.
RunMap as_found(const FileRecord& file, const SnapshotData& newest) {
  MissingReason why = MissingReason::kFileAbsent;
  for (const FileRecord& found : newest.files()) {
    if (is_same_version(file, found)) return found.runs;
    if (found.path == file.path) why = MissingReason::kFileChanged;
  }
  return RunMap(Run::missing(Range::everything(), why));
}

// A window of one process's memory, with a window of each page set that shows in it.
class MemoryWalk {
 public:
  MemoryWalk(Chain& chain, const SnapshotData& newest, const ProcessRecord& process, Range window)
      : chain_(chain),
        newest_(newest),
        page_set_(page_set_of(process)),
        pages_(RangeSet(window).rounded_out(chain.page_size())),
        outlines_(chain, process) {}

  RunMap at(size_t level) {
    RunMap own = move(page_set_, pages_, level);
    if (own.ranges() == pages_) return own;
    const SnapshotBuilder* outline = outlines_.at(level);
    if (outline == nullptr) {
      const bool is_pre_dump = chain_.level(level).has(names::pagemap(page_set_));
      return is_pre_dump ? own.over(RunMap::missing(pages_, MissingReason::kNotSaved)) : own;
    }
    SnapshotBuilder part = *outline;
    ProcessRecord& process = part.processes[0];
    process.own = own.over(process.own).only(pages_);
    std::erase_if(process.mappings,
                  [&](const Mapping& mapping) { return pages_.within(mapping.range).empty(); });
    for (const auto& [index, offsets] : offsets_shown(process)) {
      FileRecord& file = part.files[index];
      if (!file.page_set.empty()) {
        file.runs = move(file.page_set, offsets, level).over(file.runs);
      } else if (file.kind == MappingKind::kFile) {
        file.runs = as_found(file, newest_);
      }
    }
    before_ = std::exchange(last_, std::move(part).build());
    return last_->processes()[0].memory.only(pages_);
  }

 private:
  RunMap move(const std::string& page_set, const RangeSet& pages, size_t level) {
    Chain::Window& window = windows_[page_set];
    if (window.pages != pages) window = {page_set, pages};
    return chain_.move_window(window, level);
  }

  // By the index of the file.
  std::map<size_t, RangeSet> offsets_shown(const Process& process) const {
    std::map<size_t, RangeSet> offsets;
    for (const Mapping& mapping : process.mappings) {
      for (const Range& part : mapping.file ? pages_.within(mapping.range) : RangeSet()) {
        offsets[*mapping.file].add(
            Range::of(Address(mapping.offset) + (part.start - mapping.range.start), part.size()));
      }
    }
    return offsets;
  }

  Chain& chain_;
  const SnapshotData& newest_;
  std::string page_set_;
  RangeSet pages_;
  Outlines outlines_;
  std::map<std::string, Chain::Window> windows_;
  // They own what the last two answers point into.
  std::shared_ptr<const SnapshotData> last_;
  std::shared_ptr<const SnapshotData> before_;
};

}  // namespace

void walk_activity(const Chain& chain, const ProcessRecord& process,
                   const std::function<void(size_t level, const Activity&)>& visit) {
  Outlines outlines(chain, process);
  std::map<std::string, ListedPages> sets;
  for (size_t level = chain.depth(); level-- > 0;) {
    std::map<std::string, ListedPages> before = std::exchange(sets, {});
    const auto listed = [&](const std::string& page_set) -> const ListedPages& {
      if (!sets.contains(page_set))
        sets[page_set] = ListedPages::read(chain.level(level), page_set, chain.page_size(),
                                           before[page_set].held);
      return sets[page_set];
    };
    const size_t described = next_with_mappings(chain, level, process.pid);
    const SnapshotBuilder* outline = outlines.at(described);
    Activity activity;
    if (outline != nullptr) activity.mappings = outline->processes[0].mappings;
    if (outline == nullptr && described == 0) activity.mappings = process.mappings;
    RangeSet mapped;
    ListedPages shared;
    for (const Mapping& mapping : activity.mappings) {
      mapped.add(mapping.range);
      if (outline == nullptr || !mapping.file || !mapping.has(Mapping::kShared)) continue;
      const std::string& page_set = outline->files[*mapping.file].page_set;
      if (page_set.empty()) continue;
      add_as_mapped(listed(page_set).held, mapping, shared.held);
      add_as_mapped(listed(page_set).changed, mapping, shared.changed);
    }
    const ListedPages& own = listed(page_set_of(process));
    activity.held = own.held | shared.held;
    activity.changed = (own.changed & mapped) | shared.changed;
    visit(level, activity);
  }
}

void walk_memory(Chain& chain, const SnapshotData& newest, const ProcessRecord& process,
                 Range window,
                 const std::function<bool(size_t level, const RunMap& memory)>& visit) {
  MemoryWalk walk(chain, newest, process, window);
  for (size_t level = chain.depth(); level-- > 0;) {
    if (!visit(level, walk.at(level))) return;
  }
}

}  // namespace memimg
