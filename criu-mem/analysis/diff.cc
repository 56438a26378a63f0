#include <map>
#include <mutex>

#include "criu-mem/analysis/analysis.h"
#include "criu-mem/model/file_evidence.h"
#include "images/util/buffer.h"

namespace memimg {
namespace {

struct Side {
  Side(const SnapshotData& snapshot, int pid)
      : data(snapshot), process(snapshot.process(pid)), memory(process.memory) {}

  const SnapshotData& data;
  const ProcessRecord& process;
  const RunMap& memory;
};

bool is_of_a_file(const Mapping& mapping) {
  return mapping.kind == MappingKind::kFile || mapping.kind == MappingKind::kDeletedFile;
}

// An upgrade deletes a file that is still mapped, or renames it, or both.
bool may_be_one_file(const FileRecord& a, const FileRecord& b) {
  if (a.path == b.path) return true;
  if (a.evidence.stamp && b.evidence.stamp)
    return a.evidence.stamp->inode == b.evidence.stamp->inode;
  if (!a.build_id.empty() && !b.build_id.empty()) return a.build_id == b.build_id;
  return a.size == b.size &&
         (a.kind != b.kind || (a.modified_ns && a.modified_ns == b.modified_ns));
}

bool is_same_object(const Side& before, const Mapping& a, const Side& after, const Mapping& b) {
  const bool same_place = a.range.start - a.offset == b.range.start - b.offset;
  if (is_of_a_file(a) && is_of_a_file(b))
    return same_place && may_be_one_file(before.data.file_of(a), after.data.file_of(b));
  // A core may name only the mappings of files that are on disk.
  if (before.data.is_selection() || after.data.is_selection()) {
    if (a.kind != MappingKind::kFile && b.kind != MappingKind::kFile) return true;
    if (after.data.is_selection() && !b.file && a.range == b.range) return true;
  }
  return a.kind == b.kind && a.name == b.name && (!a.file || same_place);
}

// Pairs each mapping with the first on the other side that overlaps it and maps the same thing.
std::vector<MappingChange> pair_mappings(const Side& before, const Side& after) {
  const std::vector<Mapping>& olds = before.process.mappings;
  std::vector<MappingChange> pairs;
  std::vector<bool> paired(olds.size());
  for (const Mapping& mapping : after.process.mappings) {
    pairs.push_back({{}, mapping, {}, 0});
    for (const Mapping& old : overlapping(olds, mapping.range)) {
      const size_t index = &old - olds.data();
      if (paired[index] || !is_same_object(before, old, after, mapping)) continue;
      paired[index] = true;
      pairs.back().before = old;
      break;
    }
  }
  for (size_t i = 0; i < paired.size(); ++i) {
    if (!paired[i]) pairs.push_back({olds[i], {}, {}, 0});
  }
  std::ranges::stable_sort(pairs, {}, [](const MappingChange& pair) {
    return (pair.after ? pair.after : pair.before)->range.start;
  });
  return pairs;
}

// Whether `held`, which a snapshot has all of, is the file that another only knows the digest of.
bool has_digest_of(const FileRecord& held, const FileRecord& known) {
  if (!known.evidence.digest || !held.size || held.size != known.size) return false;
  const RangeSet all(Range::of({}, *held.size));
  const FileLayout contents{held.runs.only(all), nullptr};
  return !held.page_set.empty() &&
         contents.runs.ranges() - contents.runs.ranges(ExtentKind::kMissing) == all &&
         checksum(contents) == *known.evidence.digest;
}

bool have_same_contents(const FileRecord& a, const FileRecord& b) {
  if (a.on_disk && b.on_disk) return a.on_disk->path() == b.on_disk->path();
  // After an upgrade, the earlier side has lost its file, but the later one has stored it.
  return has_digest_of(a, b) || has_digest_of(b, a);
}

// Where both sides show the same part of the same file.
RangeSet same_file_bytes(const Side& before, const Side& after,
                         const std::vector<MappingChange>& pairs) {
  RangeSet same;
  std::map<std::pair<size_t, size_t>, bool> verdicts;
  for (const MappingChange& pair : pairs) {
    if (!pair.before || !pair.after || !pair.before->file || !pair.after->file ||
        pair.before->range.start - pair.before->offset !=
            pair.after->range.start - pair.after->offset)
      continue;
    const auto [verdict, is_new] = verdicts.try_emplace({*pair.before->file, *pair.after->file});
    if (is_new) {
      verdict->second =
          have_same_contents(before.data.file_of(*pair.before), after.data.file_of(*pair.after));
    }
    if (verdict->second) same.add(pair.before->range.intersect(pair.after->range));
  }
  return same - before.process.own.only(same).ranges() - after.process.own.only(same).ranges();
}

bool is_page_aligned(const Range& range, uint64_t page_size) {
  return (range.start.value() | range.end.value()) % page_size == 0;
}

// Of `ranges`, which both sides can read, the pages that differ.
RangeSet compare(const Side& before, const Side& after, const RangeSet& ranges,
                 const Progress& progress) {
  const uint64_t page = std::min(before.data.page_size(), after.data.page_size());
  const auto has_hashes = [&](const Side& side) {
    return side.data.hasher() && side.data.page_size() == page;
  };
  const PageHasher* hasher =
      has_hashes(before) && has_hashes(after) ? &*after.data.hasher() : nullptr;
  std::mutex mutex;
  std::vector<Range> changed;
  Meter meter(progress, ranges.bytes());
  for_each_batch(ranges, [&](const Batch& batch) {
    std::vector<Range> found;
    RangeSet to_read;
    for (const Range& range : batch.ranges) {
      if (hasher == nullptr || !is_page_aligned(range, page)) {
        to_read.add(range);
        continue;
      }
      const std::vector<Hash> old_hashes = before.memory.recall_hashes(*hasher, {&range, 1});
      const std::vector<Hash> new_hashes = after.memory.recall_hashes(*hasher, {&range, 1});
      for (size_t i = 0; i < old_hashes.size(); ++i) {
        const Range one = Range::of(range.start + i * page, page);
        if (!old_hashes[i].known() || !new_hashes[i].known()) {
          to_read.add(one);
        } else if (old_hashes[i] != new_hashes[i]) {
          found.push_back(one);
        }
      }
    }
    const BorrowedBuffer other(batch.buffer.size());
    for (const Range& range : to_read) {
      before.memory.read(range.start, batch.buffer.first(range.size()));
      after.memory.read(range.start, other.bytes().first(range.size()));
      for (Address at = range.start; at < range.end;) {
        const Range one{at, std::min(range.end, Address(round_down(at.value(), page) + page))};
        if (std::memcmp(&batch.buffer[at - range.start], &other.bytes()[at - range.start],
                        one.size()) != 0)
          found.push_back(one);
        at = one.end;
      }
    }
    meter.add(batch.buffer.size());
    const std::lock_guard lock(mutex);
    changed.insert(changed.end(), found.begin(), found.end());
  });
  return RangeSet(std::move(changed));
}

}  // namespace

std::vector<MappingChange> diff(const SnapshotData& before_data, const SnapshotData& after_data,
                                int pid, const Progress& progress) {
  const Side before(before_data, pid);
  const Side after(after_data, pid);
  std::vector<MappingChange> pairs = pair_mappings(before, after);

  const RangeSet old_mapped = before.memory.ranges();
  const RangeSet both_mapped = old_mapped & after.memory.ranges();
  const RangeSet old_missing = before.memory.ranges(ExtentKind::kMissing);
  const RangeSet new_missing = after.memory.ranges(ExtentKind::kMissing);
  const RangeSet plainly_equal =
      before.memory.identical_to(after.memory) | same_file_bytes(before, after, pairs) |
      (before.memory.ranges(ExtentKind::kZero) & after.memory.ranges(ExtentKind::kZero));
  const RangeSet unknown =
      (((old_missing - new_missing) | (new_missing - old_missing)) & both_mapped) - plainly_equal;
  const RangeSet changed =
      compare(before, after, both_mapped - old_missing - new_missing - plainly_equal, progress) |
      (after.memory.ranges(ExtentKind::kStored) - old_mapped);

  for (MappingChange& pair : pairs) {
    if (!pair.after) continue;
    const RangeSet inside = changed.within(pair.after->range);
    pair.changed.assign(inside.begin(), inside.end());
    pair.unknown_bytes = unknown.within(pair.after->range).bytes();
  }
  std::erase_if(pairs, [](const MappingChange& pair) {
    constexpr uint32_t kAccess = Mapping::kRead | Mapping::kWrite | Mapping::kExecute;
    return pair.before && pair.after && pair.before->range == pair.after->range &&
           (pair.before->flags & kAccess) == (pair.after->flags & kAccess) &&
           pair.changed.empty() && pair.unknown_bytes == 0;
  });
  return pairs;
}

}  // namespace memimg
