#include "images/format/page_file.h"

#include <array>

#include "images/runs/codec.h"
#include "images/util/buffer.h"

namespace memimg {
namespace {

Range offsets_of(const Block& block) { return Range::of(Address(block.offset), block.size); }

// What must be read of the file for `part` of a block's offsets.
Range in_file_of(const Block& block, Range part) {
  const Address start(block.file_offset);
  return block.file_size == block.size
             ? Range::of(start + (part.start.value() - block.offset), part.size())
             : Range::of(start, block.file_size);
}

// The block that a thread last expanded. Small reads tend to come back to it.
struct ExpandedBlock {
  uint64_t file = 0;
  uint64_t offset = 0;
  std::string bytes;
};

std::atomic<uint64_t> next_serial = 1;

}  // namespace

PageFile::PageFile(const Level& level, const std::string& page_set, const Pagemap& pagemap,
                   uint64_t page_size)
    : serial_(next_serial++),
      path_(level.path(names::pages(pagemap.pages_id))),
      pages_id_(pagemap.pages_id),
      page_size_(page_size),
      size_(pagemap.stored_bytes()),
      expected_file_size_(pagemap.file_bytes()),
      blocks_(pagemap.blocks),
      released_(level.released()[pagemap.pages_id]),
      file_(level.find_pages(pagemap.pages_id)),
      checked_(level.ours()) {
  if (!checked_) {
    identity_ = file_ ? file_->identity() : Backing::identity();
    return;
  }
  identity_ = pages_identity(level.manifest().id(), *level.listed(names::pagemap(page_set)));
  hash_path_ = level.path(names::hashes(pages_id_));
  hash_file_ = level.find_hashes(pages_id_);
  hasher_.emplace(level.manifest().hash_key(), page_size);
  hashes_.emplace(size_ / page_size, [this](size_t group, std::span<Hash> out) {
    if (!hash_file_) fail_corrupt(hash_path_, "it is gone");
    read_hash_group(*hash_file_, group, identity_.low, out);
  });
}

void PageFile::check_size() const {
  if (!file_ && !checked_ && size_ == 0) return;
  if (const uint64_t size = blob().size();
      size < expected_file_size_ || (checked_ && size != expected_file_size_)) {
    fail_corrupt(path_, "it has {} bytes, not {}", size, expected_file_size_);
  }
  if (!checked_) return;
  if (!hash_file_) fail_corrupt(hash_path_, "it is gone");
  if (const uint64_t expected = hash_file_size(size_ / page_size_); hash_file_->size() != expected)
    fail_corrupt(hash_path_, "it has {} bytes, not {}", hash_file_->size(), expected);
}

void PageFile::check_hash_file() const {
  for (uint64_t page = 0; checked_ && page < size_ / page_size_; page += HashGroups::kPages)
    hashes_->at(page);
}

void PageFile::add_run(Range range, uint64_t offset, RunMap& runs) const {
  const Run whole = Run::stored(range, *this, offset);
  if (released_.empty()) return runs.add(whole);
  Address done = range.start;
  for (const Range& taken : released_.within(Range::of(Address(offset), range.size()))) {
    const Range gap = Range::of(range.start + (taken.start.value() - offset), taken.size());
    runs.add(whole.clipped({done, gap.start}));
    runs.add(Run::missing(gap, MissingReason::kDeduplicated));
    done = gap.end;
  }
  runs.add(whole.clipped({done, range.end}));
}

const Blob& PageFile::blob() const {
  if (!file_) fail_corrupt(path_, "it is gone");
  return *file_;
}

std::vector<Block>::const_iterator PageFile::block_at(uint64_t offset) const {
  return std::prev(std::ranges::upper_bound(blocks_, offset, {}, &Block::offset));
}

void PageFile::read(std::span<const Transfer> transfers) const {
  const auto whole_pages = [&](const Transfer& transfer) {
    return (transfer.offset | transfer.out.size()) % page_size_ == 0;
  };
  if (!checked_ || std::ranges::all_of(transfers, whole_pages)) return read_pages(transfers);
  // Only a whole page can be checked.
  for (auto [offset, out] : transfers) {
    while (!out.empty()) {
      const uint64_t skipped = offset % page_size_;
      size_t size = round_down(out.size(), page_size_);
      if (skipped == 0 && size > 0) {
        read_pages(std::array{Transfer{offset, out.first(size)}});
      } else {
        const BorrowedBuffer page(page_size_);
        read_pages(std::array{Transfer{offset - skipped, page.bytes()}});
        size = std::min<uint64_t>(out.size(), page_size_ - skipped);
        std::memcpy(out.data(), &page.bytes()[skipped], size);
      }
      offset += size;
      out = out.subspan(size);
    }
  }
}

void PageFile::expect(const RangeSet& offsets) const {
  RangeSet in_file;
  RangeSet in_hash_file;
  for (const Range& range : offsets.rounded_out(page_size_)) {
    for (auto block = block_at(range.start.value());
         block != blocks_.end() && block->offset < range.end.value(); ++block)
      in_file.add(in_file_of(*block, range.intersect(offsets_of(*block))));
    if (!checked_) continue;
    for (const Range& group :
         hashes_->unfetched(range.start.value() / page_size_, range.end.value() / page_size_))
      in_hash_file.add(group);
  }
  if (hash_file_) hash_file_->expect(in_hash_file);
  blob().expect(in_file);
}

void PageFile::read_pages(std::span<const Transfer> transfers) const {
  if (blocks_.size() == 1 && blocks_[0].codec == Compression::kNone) {
    blob().read(transfers);
  } else {
    for (const Transfer& transfer : transfers) read_blocks(transfer);
  }
  if (!checked_) return;
  for (const Transfer& transfer : transfers) check_hashes(transfer);
}

void PageFile::read_blocks(Transfer transfer) const {
  for (auto block = block_at(transfer.offset); !transfer.out.empty(); ++block) {
    const uint64_t skipped = transfer.offset - block->offset;
    const MutableBytes out =
        transfer.out.first(std::min<uint64_t>(transfer.out.size(), block->size - skipped));
    if (block->file_size == 0) {
      std::memset(out.data(), 0, out.size());
    } else if (!block->compressed()) {
      blob().read_at(block->file_offset + skipped, out);
    } else if (out.size() == block->size) {
      expand(*block, out);
    } else {
      thread_local ExpandedBlock last;
      if (last.file != serial_ || last.offset != block->offset) {
        last.file = 0;
        last.bytes.resize(block->size);
        expand(*block, writable_bytes_of(last.bytes));
        last.file = serial_;
        last.offset = block->offset;
      }
      std::memcpy(out.data(), &last.bytes[skipped], out.size());
    }
    transfer = {transfer.offset + out.size(), transfer.out.subspan(out.size())};
  }
}

void PageFile::expand(const Block& block, MutableBytes out) const {
  const BorrowedBuffer stored(block.file_size);
  blob().read_at(block.file_offset, stored.bytes());
  if ((block.checksum != 0 && block.checksum != block_checksum(stored.bytes())) ||
      !expand_block(block.codec, stored.bytes(), out)) {
    fail_corrupt(path_, "the compressed block at byte {} is not valid", block.file_offset);
  }
}

void PageFile::check_hashes(const Transfer& transfer) const {
  for (uint64_t at = 0; at < transfer.out.size(); at += page_size_) {
    const uint64_t page = (transfer.offset + at) / page_size_;
    Hash actual{};
    hasher_->hash(transfer.out.subspan(at, page_size_), {&actual, 1});
    if (actual != hashes_->at(page)) fail_corrupt(path_, "page {} does not match its hash", page);
  }
}

void PageFile::recall_hashes(const PageHasher& hasher, uint64_t offset, std::span<Hash> out) const {
  if (!checked_) {
    std::call_once(hashes_chosen_, [&] {
      hasher_ = hasher;
      hashes_.emplace(size_ / page_size_, [this](size_t group, std::span<Hash> fresh) {
        const BorrowedBuffer pages(fresh.size() * page_size_);
        const Range wanted =
            Range::of(Address(group * HashGroups::kPages * page_size_), pages.bytes().size());
        // Nobody asks for the hashes of released pages, but their blocks must not be read.
        RunMap present;
        add_run(wanted, wanted.start.value(), present);
        present.read_padded({0, {&wanted, 1}, pages.bytes()});
        hasher_->hash(pages.bytes(), fresh);
      });
    });
  }
  if (*hasher_ != hasher) return;
  for (size_t i = 0; i < out.size(); ++i) out[i] = hashes_->at(offset / page_size_ + i);
}

RangeSet PageFile::releasable(const RangeSet& needed) const {
  RangeSet result;
  for (const Range& spare : RangeSet(Range::of(Address(0), size_)) - needed) {
    for (auto block = block_at(spare.start.value());
         block != blocks_.end() && block->offset < spare.end.value(); ++block) {
      const Range part = spare.intersect(offsets_of(*block));
      if (!block->compressed() || part == offsets_of(*block)) result.add(part);
    }
  }
  return result;
}

RangeSet PageFile::file_ranges(const RangeSet& offsets) const {
  RangeSet result;
  for (const Block& block : blocks_) {
    for (const Range& part : offsets.within(offsets_of(block))) result.add(in_file_of(block, part));
  }
  return result;
}

bool PageFile::has_holes(const RangeSet& offsets) const {
  const RangeSet holes = file_ ? file_->holes() : RangeSet();
  return !holes.empty() && !(file_ranges(offsets) & holes).empty();
}

}  // namespace memimg
