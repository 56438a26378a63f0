#include "images/remote/remote_blob.h"

#include <cmath>

#include "images/util/path.h"

namespace memimg {
namespace {

// How far to fetch ahead in one file. A chain is read as one stream for each level, and they share
// half the cache by how much each has read lately. A reader who jumps about gets nothing ahead.
class ReadAhead {
 public:
  // `fresh` of its chunks were read for the first time, which brought the cache's count to `clock`.
  // Returns what to fetch, which may run past the file's end.
  Range after(Range read, size_t fresh, uint64_t clock) {
    const std::lock_guard lock(mutex_);
    // Several threads share a stream, so it is only roughly in order.
    const bool goes_on = read.start + kBehind >= position_ &&
                         read.start <= std::max(position_, fetched_to_) + kAhead;
    const double decay = std::exp(-static_cast<double>(clock - std::min(clock, clock_)) / kMemory);
    const double before = goes_on ? heat_ * decay : 0;
    heat_ = before + static_cast<double>(fresh);
    clock_ = clock;
    const bool advances = goes_on && read.end > position_;
    position_ = goes_on ? std::max(position_, read.end) : read.end;
    fetched_to_ = goes_on ? std::max(fetched_to_, position_) : position_;
    if (!advances || before == 0) return {};

    // A request costs a server as much as a megabyte, so they are few, large and aligned.
    const uint64_t window =
        static_cast<uint64_t>(2 * std::clamp(heat_, 1.0, kMemory)) * kChunkBytes;
    const uint64_t step = std::min(std::bit_floor(window / 2), ChunkCache::kLongestRequest);
    const Address end(round_down(position_.value() + window, step));
    if (end <= fetched_to_) return {};
    return {std::exchange(fetched_to_, end), end};
  }

 private:
  static constexpr double kMemory = static_cast<double>(ChunkCache::kBytes) / kChunkBytes / 4;
  static constexpr uint64_t kBehind = 32 * kMiB;
  static constexpr uint64_t kAhead = 512 * kKiB;

  std::mutex mutex_;
  Address position_;
  Address fetched_to_;
  double heat_ = 0;  // Its share of the last kMemory chunks.
  uint64_t clock_ = 0;
};

class RemoteBlob final : public Blob {
 public:
  RemoteBlob(std::shared_ptr<ChunkCache> cache, ChunkCache::LevelPointer level,
             const RemoteLevel::Entry& entry)
      : Blob(join_path(level->place(), entry.file->name()), entry.file->size(),
             entry.file->modified_ns()),
        cache_(std::move(cache)),
        level_(std::move(level)),
        file_(*entry.file),
        in_body_(entry.in_body),
        pieces_(entry.pieces) {}

  void read(std::span<const Transfer> transfers) const override {
    const bool is_small_image = in_body_.start >= level_->small_images().start;
    if (is_small_image && !pieces_.empty())
      cache_->expect(level_, RangeSet(level_->small_images()));
    if (transfers.size() > 1) expect(offsets_of(transfers));
    for (const auto& [offset, out] : transfers) {
      if (offset > size() || out.size() > size() - offset)
        fail_corrupt(name(), "it ends at byte {}", size());
      if (file_.has_contents()) {
        std::ranges::copy(bytes_of(file_.contents()).subspan(offset, out.size()), out.begin());
      } else {
        read_body(Range::of(Address(offset), out.size()), out);
      }
    }
  }

  bool is_far() const override { return true; }

  void expect(const RangeSet& offsets) const override {
    RangeSet wanted;
    for (const Range& range : offsets) {
      for (const Piece& piece : overlapping(pieces_, range)) wanted.add(piece.locate(range));
    }
    cache_->expect(level_, wanted);
  }

  Hash identity() const override {
    return checksum(bytes_of(level_->blobs().index.digest + file_.name()));
  }
  RangeSet holes() const override {
    return RangeSet(Range::of(Address(0), size())) - data_of(file_);
  }

 private:
  using Piece = RemoteLevel::Piece;

  void read_body(Range range, MutableBytes out) const {
    if (!file_.holes().empty()) std::ranges::fill(out, std::byte{0});
    for (const Piece& piece : overlapping(pieces_, range)) {
      const Range there = piece.locate(range);
      const uint64_t skipped = piece.range.intersect(range).start - range.start;
      const size_t fresh =
          cache_->read(level_, there.start.value(), out.subspan(skipped, there.size()));
      if (fresh == 0) continue;
      const Range ahead = ahead_.after(there, fresh, cache_->first_reads()).intersect(in_body_);
      if (!ahead.empty()) cache_->expect(level_, RangeSet(ahead));
    }
  }

  std::shared_ptr<ChunkCache> cache_;
  ChunkCache::LevelPointer level_;
  const pb::PushedFile& file_;
  Range in_body_;
  const std::vector<Piece>& pieces_;
  mutable ReadAhead ahead_;
};

}  // namespace

std::shared_ptr<const Blob> remote_blob(std::shared_ptr<ChunkCache> cache,
                                        ChunkCache::LevelPointer level,
                                        const RemoteLevel::Entry& entry) {
  return std::make_shared<RemoteBlob>(std::move(cache), std::move(level), entry);
}

}  // namespace memimg
