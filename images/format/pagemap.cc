#include "images/format/pagemap.h"

#include <google/protobuf/io/coded_stream.h>

#include "images/runs/omitted.h"
#include "images/util/input_limits.h"

namespace memimg {
namespace {

constexpr uint32_t kFlagParent = 1;
constexpr uint32_t kFlagLazy = 2;
constexpr uint32_t kFlagPresent = 4;
constexpr uint32_t kFlagAligned = 8;

// In one entry. CRIU before 4.2 reads only the 32-bit count.
constexpr uint64_t kMostPages = UINT32_MAX;

class PagemapParser {
 public:
  PagemapParser(ImageReader image, uint64_t page_size)
      : image_(std::move(image)), page_size_(page_size) {}

  Pagemap parse() && {
    const auto head = image_.expect<pb::PagemapHead>();
    map_.is_private = head.has_private_pages_id();
    if (!head.has_pages_id() && !map_.is_private)
      fail_corrupt(image_.path(), "it names no pages file");
    map_.pages_id = map_.is_private ? head.private_pages_id() : head.pages_id();
    map_.omitted = read_omitted(head.omitted());
    while (image_.next(record_)) add_entry();
    return std::move(map_);
  }

 private:
  [[noreturn]] void refuse(std::string_view why) const {
    fail_corrupt(image_.path(), "the entry at {:#x} {}", record_.address(), why);
  }

  Range checked_range(uint64_t address) const {
    const uint64_t count = record_.has_count() ? record_.count() : record_.short_count();
    if (address % page_size_ != 0) refuse("is not on a page boundary");
    if (count > (UINT64_MAX - address) / page_size_) refuse("runs past the top of memory");
    return Range::of(Address(address), count * page_size_);
  }

  void add_entry() {
    if (!record_.has_address()) refuse("has no address");
    PagemapEntry entry{checked_range(record_.address())};
    if (entry.range.empty()) return;
    if (!map_.entries.empty() && entry.range.start < map_.entries.back().range.end) {
      refuse("is out of order");
    }
    uint32_t flags = record_.flags();
    if (record_.legacy_in_parent()) {
      flags |= kFlagParent;
    } else if (!record_.has_flags()) {
      flags = kFlagPresent;
    }
    if (flags & kFlagPresent) {
      if (flags & kFlagParent) refuse("is both stored and in the parent");
      entry.where = map_.stored_bytes();
      add_blocks(entry.range.size(), flags);
    } else if (record_.has_blocks() || (flags & kFlagAligned)) {
      refuse("has blocks but no pages");
    } else if (record_.has_same_as()) {
      const pb::PageReference& same = record_.same_as();
      entry.placement = Placement::kShared;
      entry.where = map_.references.size();
      map_.references.push_back({same.levels_up(), same.page_set(),
                                 checked_range(same.address()).start, same.level_tag()});
    } else {
      entry.placement = (flags & kFlagParent) ? Placement::kInParent : Placement::kLazy;
    }
    map_.entries.push_back(entry);
  }

  // CRIU has had two layouts under one field number. Only the earlier one sets field 7.
  pb::BlockList block_list() const {
    pb::BlockList list;
    if (!record_.has_early_total_bytes()) {
      if (!list.ParseFromString(record_.blocks())) refuse("has a block list that is not valid");
      return list;
    }
    const std::string& packed = record_.blocks();
    google::protobuf::io::CodedInputStream sizes(reinterpret_cast<const uint8_t*>(packed.data()),
                                                 static_cast<int>(packed.size()));
    for (uint32_t size = 0; sizes.ReadVarint32(&size);) list.add_sizes(size);
    list.set_total_bytes(record_.early_total_bytes());
    list.set_pages_per_block(std::max(record_.early_pages_per_block(), 1U));
    return list;
  }

  void add_blocks(uint64_t size, uint32_t flags) {
    Block block{map_.stored_bytes(), size, map_.file_bytes(), size};
    if (size > limits::kStoredBytes - block.offset) refuse("is larger than any real memory");
    if (flags & kFlagAligned) block.file_offset = round_up(block.file_offset, page_size_);
    if (!record_.has_blocks() && !record_.has_early_total_bytes()) {
      if (!map_.blocks.empty() && map_.blocks.back().codec == Compression::kNone &&
          block.file_offset == map_.file_bytes()) {
        map_.blocks.back().file_size = map_.blocks.back().size += size;
      } else {
        map_.blocks.push_back(block);
      }
      return;
    }
    const pb::BlockList list = block_list();
    if (list.padded()) {
      fail(ErrorCode::kUnsupported,
           "{} has the padded blocks of a CRIU fork; decompress it with that fork's crit",
           image_.path());
    }
    const uint64_t per_block = list.pages_per_block() * page_size_;
    if (per_block == 0 || per_block > limits::kBlockBytes) refuse("has a bad block size");
    if (static_cast<uint64_t>(list.sizes_size()) != round_up(size, per_block) / per_block) {
      refuse("has the wrong number of blocks");
    }
    const uint64_t file_start = block.file_offset;
    block.codec = record_.zstd() ? Compression::kZstd : Compression::kLz4;
    for (int i = 0; i < list.sizes_size(); ++i) {
      block.size = std::min(per_block, size - i * per_block);
      block.file_size = list.sizes(i);
      block.checksum = i < record_.block_checksums_size() ? record_.block_checksums(i) : 0;
      if (block.file_size > block.size) refuse("has a block larger than its pages");
      map_.blocks.push_back(block);
      block.offset += block.size;
      block.file_offset += block.file_size;
    }
    if (block.file_offset - file_start != list.total_bytes())
      refuse("has blocks that do not add up");
  }

  ImageReader image_;
  uint64_t page_size_;
  pb::PagemapEntry record_;
  Pagemap map_;
};

void describe_blocks(std::span<const Block> blocks, uint64_t page_size, pb::PagemapEntry& record) {
  pb::BlockList list;
  list.set_pages_per_block(block_bytes(page_size) / page_size);
  for (const Block& block : blocks) {
    list.add_sizes(block.file_size);
    list.set_total_bytes(list.total_bytes() + block.file_size);
    record.add_block_checksums(block.checksum);
  }
  record.set_blocks(list.SerializeAsString());
  if (blocks[0].codec == Compression::kZstd) record.set_zstd(true);
}

// Adds copies of `record` that cover `range`, each with at most `most_pages`.
void add_records(Range range, uint64_t most_pages, uint64_t page_size, pb::PagemapEntry& record,
                 ImageBuilder& image) {
  for (Address at = range.start; at < range.end; at += record.count() * page_size) {
    record.set_address(at.value());
    record.set_count(std::min((range.end - at) / page_size, most_pages));
    record.set_short_count(record.count());
    image.add(record);
  }
}

// Adds the records of a stored entry. A compressed one cannot be cut, so it is marked as lazy only
// if all of it may be.
//
// Pages that are in the parent are never marked: CRIU's daemon would wait for them for ever.
void add_stored(Range range, const RangeSet& lazy, uint64_t page_size, pb::PagemapEntry& record,
                ImageBuilder& image) {
  // CRIU's daemon has a buffer as large as the longest lazy entry.
  constexpr uint64_t kMostLazyBytes = 4 * kMiB;
  for (const Range& part : lazy.within(range)) {
    if (record.has_blocks() && part != range) break;
    record.set_flags(kFlagPresent);
    add_records({range.start, part.start}, kMostPages, page_size, record, image);
    record.set_flags(kFlagPresent | kFlagLazy);
    add_records(part, record.has_blocks() ? kMostPages : kMostLazyBytes / page_size, page_size,
                record, image);
    range.start = part.end;
  }
  record.set_flags(kFlagPresent);
  add_records(range, kMostPages, page_size, record, image);
}

}  // namespace

uint32_t block_checksum(Bytes stored) { return static_cast<uint32_t>(checksum(stored).low) | 1U; }

Pagemap parse_pagemap(ImageReader image, uint64_t page_size) {
  return PagemapParser(std::move(image), page_size).parse();
}

std::string serialize_pagemap(const Pagemap& pagemap, uint64_t page_size) {
  ImageBuilder image(Magic::kPagemap);
  pb::PagemapHead head;
  pagemap.is_private ? head.set_private_pages_id(pagemap.pages_id)
                     : head.set_pages_id(pagemap.pages_id);
  write_omitted(pagemap.omitted, *head.mutable_omitted());
  image.add(head);

  pb::PagemapEntry record;
  for (const PagemapEntry& entry : pagemap.entries) {
    record.Clear();
    switch (entry.placement) {
      case Placement::kStored: {
        const auto starting_at = [&](uint64_t offset) {
          return std::ranges::lower_bound(pagemap.blocks, offset, {}, &Block::offset);
        };
        const std::span blocks(starting_at(entry.where),
                               starting_at(entry.where + entry.range.size()));
        if (!blocks.empty() && blocks[0].codec != Compression::kNone) {
          describe_blocks(blocks, page_size, record);
        }
        add_stored(entry.range, pagemap.lazy, page_size, record, image);
        continue;
      }
      case Placement::kInParent:
        record.set_flags(kFlagParent);
        break;
      case Placement::kLazy:
        record.set_flags(kFlagLazy);
        break;
      case Placement::kShared: {
        const PageReference& reference = pagemap.references[entry.where];
        record.set_flags(0);
        record.mutable_same_as()->set_levels_up(reference.levels_up);
        record.mutable_same_as()->set_page_set(reference.page_set);
        record.mutable_same_as()->set_address(reference.address.value());
        if (reference.levels_up > 0) record.mutable_same_as()->set_level_tag(reference.level_tag);
        break;
      }
    }
    add_records(entry.range, kMostPages, page_size, record, image);
  }
  return image.bytes();
}

}  // namespace memimg
