// The index of a pushed level lists its files. Those that opening a chain needs are in the index
// itself. The others lie end to end in the level's body:
//
//   body     pages-1.img | pages-2.img | hashes | ... | other images, the smallest last
//   parts    one blob for each `part_size` bytes of that, each perhaps an age file
//   chunks   64 KiB of a part, with a checksum in the index: the least that a reader fetches
#pragma once

#include "images/crypto/age.h"
#include "images/util/range_set.h"
#include "proto/remote.pb.h"

namespace memimg {

inline constexpr uint64_t kChunkBytes = age::kChunkBytes;

// `chunk` counts from the start of the body.
uint64_t chunk_checksum(Bytes plain, uint64_t chunk);

bool is_in_body(const pb::PushedFile& file);
// Its offsets, less its holes.
RangeSet data_of(const pb::PushedFile& file);

// How one part of a body is stored.
struct PartShape {
  Range in_body;
  uint64_t header_bytes = 0;  // None unless it is encrypted.

  static uint64_t count(uint64_t body_size, uint64_t part_size) {
    return round_up(body_size, part_size) / part_size;
  }
  static PartShape of(uint64_t part, uint64_t body_size, uint64_t part_size, uint64_t header_bytes);

  uint64_t first_chunk() const { return in_body.start.value() / kChunkBytes; }
  uint64_t chunks() const { return count(in_body.size(), kChunkBytes); }
  uint64_t blob_size() const { return in_blob(chunks() - 1).end.value(); }
  // Where one of its chunks is. `chunk` counts from the start of the part.
  Range plain(uint64_t chunk) const;
  Range in_blob(uint64_t chunk) const;
};

// The index as a blob, which is encrypted if there are recipients.
std::string pack_index(const pb::LevelIndex& index, const age::Recipients& recipients);
// Takes the blob once it is decrypted. Throws kCorrupt, naming `where`.
pb::LevelIndex unpack_index(std::string_view packed, const std::string& where);

}  // namespace memimg
