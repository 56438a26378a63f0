#include "images/remote/level_index.h"

#include <zstd.h>

#include <set>

#include "images/runs/codec.h"
#include "images/runs/hash.h"
#include "images/util/input_limits.h"
#include "images/util/path.h"

namespace memimg {
namespace {

// Its name will be that of a file on the disk of whoever pulls it.
bool is_sound_file(const pb::PushedFile& file) {
  return is_plain_name(file.name()) && file.size() <= limits::kStoredBytes &&
         file.holes_size() % 2 == 0 && std::ranges::is_sorted(file.holes()) &&
         (file.holes().empty() || *file.holes().rbegin() <= file.size()) &&
         (!file.has_contents() || file.contents().size() == file.size());
}

}  // namespace

uint64_t chunk_checksum(Bytes plain, uint64_t chunk) { return checksum(plain, chunk).low; }

bool is_in_body(const pb::PushedFile& file) {
  return !file.has_contents() && !file.has_in_parent();
}

RangeSet data_of(const pb::PushedFile& file) {
  RangeSet holes;
  for (int i = 0; i + 1 < file.holes_size(); i += 2)
    holes.add({Address(file.holes(i)), Address(file.holes(i + 1))});
  return RangeSet(Range::of(Address(0), file.size())) - holes;
}

PartShape PartShape::of(uint64_t part, uint64_t body_size, uint64_t part_size,
                        uint64_t header_bytes) {
  const Range whole = Range::of(Address(part * part_size), part_size);
  return {whole.intersect(Range::of(Address(0), body_size)), header_bytes};
}

Range PartShape::plain(uint64_t chunk) const {
  return Range::of(in_body.start + chunk * kChunkBytes, kChunkBytes).intersect(in_body);
}

Range PartShape::in_blob(uint64_t chunk) const {
  const uint64_t tag = header_bytes == 0 ? 0 : kTagBytes;
  return Range::of(Address(header_bytes + chunk * (kChunkBytes + tag)), plain(chunk).size() + tag);
}

std::string pack_index(const pb::LevelIndex& index, const age::Recipients& recipients) {
  std::string packed = compress_frame(Compression::kZstd, bytes_of(index.SerializeAsString()));
  return recipients.keys.empty() ? packed : age::encrypt(packed, recipients);
}

pb::LevelIndex unpack_index(std::string_view packed, const std::string& where) {
  const uint64_t size = ZSTD_getFrameContentSize(packed.data(), packed.size());
  if (size > limits::kImageBytes) fail_corrupt(where, "its index is no zstd frame");
  std::string plain(size, '\0');
  pb::LevelIndex index;
  std::set<std::string_view> names;
  const auto is_sound = [&](const pb::PushedFile& file) {
    return is_sound_file(file) && names.insert(file.name()).second;
  };
  if (!expand_block(Compression::kZstd, bytes_of(packed), writable_bytes_of(plain)) ||
      !index.ParseFromString(plain) || index.part_size() == 0 ||
      index.part_size() % kChunkBytes != 0 || index.part_size() > limits::kImageBytes ||
      static_cast<uint64_t>(index.files_size()) > limits::kArchiveMembers / 2 ||
      !std::ranges::all_of(index.files(), is_sound))
    fail_corrupt(where, "its index is not valid");
  return index;
}

}  // namespace memimg
