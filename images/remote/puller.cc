#include "images/remote/puller.h"

#include "images/remote/part_workers.h"
#include "images/runs/layout.h"
#include "images/util/text.h"

namespace memimg {
namespace {

// The files of one level in a draft, which the parts of its body are written into.
class IncomingLevel {
 public:
  // `folder` is empty, or ends in a slash.
  IncomingLevel(const RemoteLevel& level, Draft& draft, const std::string& folder) : level_(level) {
    for (const auto& [name, entry] : level.files()) {
      const std::shared_ptr<WritableBlob> file = draft.create(folder + name);
      if (entry.file->holes().empty()) file->reserve(entry.file->size());
      draft.truncate(folder + name, entry.file->size());
      if (entry.file->has_contents()) file->write(0, bytes_of(entry.file->contents()));
      for (const RemoteLevel::Piece& piece : entry.pieces)
        pieces_.push_back({piece.locate(piece.range), file, piece.range.start.value()});
    }
    std::ranges::sort(pieces_, {}, [](const Piece& piece) { return piece.range.start; });
  }

  const RemoteLevel& level() const { return level_; }

  // Returns how many bytes it fetched.
  uint64_t pull_part(uint64_t number, Buffer& buffer) const {
    const PartShape shape = level_.shape(number);
    const MutableBytes blob = room_in(buffer, shape.blob_size());
    if (has_part(shape, blob)) return 0;
    read_checked_blob(level_.repository(), level_.blobs().parts[number], blob);
    for (uint64_t chunk = 0; chunk < shape.chunks(); ++chunk) {
      const Range there = shape.in_blob(chunk);
      const MutableBytes stored = blob.subspan(there.start.value(), there.size());
      const MutableBytes plain = stored.first(shape.plain(chunk).size());
      if (!level_.decode(shape.first_chunk() + chunk, stored, plain))
        level_.fail_chunk(shape.first_chunk() + chunk);
      for_each_piece(
          shape.plain(chunk), plain,
          [](WritableBlob& file, uint64_t offset, Bytes bytes) { file.write(offset, bytes); });
    }
    return blob.size();
  }

 private:
  struct Piece {
    Range range;  // In the body.
    std::shared_ptr<WritableBlob> file;
    uint64_t offset;
  };

  // `bytes` stands for `range` of the body.
  void for_each_piece(Range range, MutableBytes bytes, const auto& visit) const {
    for (const Piece& piece : overlapping(pieces_, range)) {
      const Range part = piece.range.intersect(range);
      visit(*piece.file, piece.offset + (part.start - piece.range.start),
            bytes.subspan(part.start - range.start, part.size()));
    }
  }

  // Whether an earlier try has left all of it. The checksums tell, so no record is kept.
  bool has_part(const PartShape& shape, MutableBytes room) const {
    for (uint64_t chunk = 0; chunk < shape.chunks(); ++chunk) {
      const MutableBytes plain = room.first(shape.plain(chunk).size());
      for_each_piece(shape.plain(chunk), plain,
                     [](WritableBlob& file, uint64_t offset, MutableBytes out) {
                       file.read(std::array{Transfer{offset, out}});
                     });
      if (!level_.is_right(shape.first_chunk() + chunk, plain)) return false;
    }
    return true;
  }

  const RemoteLevel& level_;
  std::vector<Piece> pieces_;
};

class Puller {
 public:
  Puller(const std::vector<ChunkCache::LevelPointer>& levels, Draft& draft,
         const Progress& progress)
      : levels_(levels), draft_(draft), meter_(progress, total_bytes()) {}

  uint64_t run() {
    // Small levels are fetched together, within a bound on open files.
    constexpr size_t kFilesAtOnce = 256;
    std::vector<IncomingLevel> group;
    size_t files = 0;
    for (size_t i = 0; i < levels_.size(); ++i) {
      group.emplace_back(*levels_[i], draft_, prefix_of(i));
      files += levels_[i]->files().size();
      if (files < kFilesAtOnce && i + 1 < levels_.size()) continue;
      pull_parts(std::exchange(group, {}));
      files = 0;
    }
    for (size_t i = 0; i < levels_.size(); ++i) {
      copy_from_parent(i);
      if (i > 0) draft_.set_parent_of(folder_of(i), folder_of(i - 1));
    }
    return fetched_;
  }

 private:
  uint64_t total_bytes() const {
    uint64_t bytes = 0;
    for (const ChunkCache::LevelPointer& level : levels_) bytes += level->blobs().bytes();
    return bytes;
  }

  std::string folder_of(size_t level) const {
    return level + 1 == levels_.size() ? "" : fmt::format("{}/{:06}", names::kLevels, level + 1);
  }
  std::string prefix_of(size_t level) const {
    return folder_of(level).empty() ? "" : folder_of(level) + "/";
  }

  void pull_parts(const std::vector<IncomingLevel>& group) {
    std::vector<std::pair<const IncomingLevel*, uint64_t>> parts;
    for (const IncomingLevel& incoming : group) {
      fetched_ += incoming.level().blobs().index.size;
      for (size_t i = 0; i < incoming.level().blobs().parts.size(); ++i)
        parts.emplace_back(&incoming, i);
    }
    for_each_part(parts.size(), [&](size_t i, Buffer& buffer) {
      const auto [incoming, number] = parts[i];
      fetched_ += incoming->pull_part(number, buffer);
      meter_.add(incoming->level().blobs().parts[number].size);
    });
  }

  void copy_from_parent(size_t level) {
    for (const auto& [name, entry] : levels_[level]->files()) {
      if (!entry.file->has_in_parent()) continue;
      const std::string& theirs = entry.file->in_parent();
      if (level == 0 || !levels_[level - 1]->files().contains(theirs))
        fail_corrupt(levels_[level]->place(), "its parent lacks {}", theirs);
      const std::shared_ptr<WritableBlob> from = draft_.create(prefix_of(level - 1) + theirs);
      const Range all = Range::of(Address(0), entry.file->size());
      checksum({RunMap::stored(RangeSet(all), *from), from},
               draft_.create(prefix_of(level) + name).get());
    }
  }

  const std::vector<ChunkCache::LevelPointer>& levels_;
  Draft& draft_;
  Meter meter_;
  std::atomic<uint64_t> fetched_ = 0;
};

}  // namespace

uint64_t pull_levels(const std::vector<ChunkCache::LevelPointer>& levels, Store& store,
                     const std::string& place, Durability durability, const Progress& progress) {
  std::string indexes;
  for (const ChunkCache::LevelPointer& level : levels) indexes += level->blobs().index.digest;
  const std::unique_ptr<Draft> draft = store.resume(place, to_hex(sha256(bytes_of(indexes))));
  const uint64_t fetched = Puller(levels, *draft, progress).run();
  if (durability == Durability::kSync) draft->sync();
  draft->publish(durability);
  return fetched;
}

}  // namespace memimg
