// A page set is the memory of one process, shared object or file. Its pagemap lists runs of pages
// in address order; the stored ones lie back to back, in that order, in a pages file:
//
//   pagemap-SET.img   head(N) | A: stored | B: in parent | C: stored | ...
//                                   |                         |
//   pages-N.img                 [ A A A ]                 [ C C ]
#pragma once

#include <string>
#include <vector>

#include <memimg/compression.h>

#include "images/format/framing.h"
#include "images/runs/run_map.h"
#include "proto/pages.pb.h"

namespace memimg {

// Where equal pages are: in this level (0) or an ancestor, at an address of a page set.
struct PageReference {
  uint32_t levels_up = 0;
  std::string page_set;
  Address address;
  uint64_t level_tag = 0;  // Of an ancestor, as pruning can put another at that distance.
};

enum class Placement : uint8_t { kStored, kInParent, kLazy, kShared };

// A range of pages that are all kept in the same way.
struct PagemapEntry {
  Range range;
  Placement placement = Placement::kStored;
  // kStored: the offset in the pages file, were it not compressed.
  // kShared: an index into Pagemap::references.
  uint64_t where = 0;
};

// A piece of a pages file that is read as a whole, unless it is raw.
struct Block {
  uint64_t offset = 0;  // As PagemapEntry::where.
  uint64_t size = 0;
  uint64_t file_offset = 0;
  uint64_t file_size = 0;  // 0: all zeros. `size`: raw.
  uint32_t checksum = 0;   // Of the compressed bytes; 0 if there is none.
  Compression codec = Compression::kNone;

  bool compressed() const { return file_size != 0 && file_size != size; }
};

uint32_t block_checksum(Bytes stored);

// The index of one page set in one level.
struct Pagemap {
  uint32_t pages_id = 0;
  bool is_private = false;  // Written such that CRIU refuses it.
  std::vector<PagemapEntry> entries;
  std::vector<PageReference> references;
  std::vector<Block> blocks;  // They cover all stored pages, in order.
  // Memory that this level knows it lacks. It need not be whole pages, and it hides entries.
  RunMap omitted;
  // Where stored pages are marked as ones that a lazy restore may skip. It is not parsed.
  RangeSet lazy;

  uint64_t stored_bytes() const {
    return blocks.empty() ? 0 : blocks.back().offset + blocks.back().size;
  }
  uint64_t file_bytes() const {
    return blocks.empty() ? 0 : blocks.back().file_offset + blocks.back().file_size;
  }
};

// What we compress at a time, and declare for every entry however short it is. Any page is one
// small block away, and larger blocks compress little better.
constexpr uint64_t block_bytes(uint64_t page_size) { return std::max(64 * kKiB, page_size); }

// Takes every form of entry that CRIU 3.0 and later write.
Pagemap parse_pagemap(ImageReader image, uint64_t page_size);
// The form that all of CRIU 3.5 and later read. A block with a codec must lie within one entry,
// and all but an entry's last must be of one size.
std::string serialize_pagemap(const Pagemap& pagemap, uint64_t page_size);

}  // namespace memimg
