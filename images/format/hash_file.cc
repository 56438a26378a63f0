#include "images/format/hash_file.h"

#include <array>

namespace memimg {
namespace {

constexpr size_t kPages = HashGroups::kPages;

uint64_t group_count(uint64_t pages) { return round_up(pages, kPages) / kPages; }

Hash group_checksum(std::span<const Hash> hashes, size_t group, uint64_t seed) {
  return checksum(std::as_bytes(hashes), seed + group);
}

}  // namespace

HashGroups::HashGroups(uint64_t pages, Fetch fetch)
    : pages_(pages), fetch_(std::move(fetch)), groups_(group_count(pages)) {}

HashGroups::~HashGroups() {
  for (const auto& group : groups_) delete[] group.load();
}

const Hash& HashGroups::at(uint64_t page) const {
  const size_t group = page / kPages;
  Hash* hashes = groups_[group].load(std::memory_order_acquire);
  if (hashes == nullptr) {
    const size_t count = std::min<uint64_t>(kPages, pages_ - group * kPages);
    auto fresh = std::make_unique<Hash[]>(count);
    fetch_(group, {fresh.get(), count});
    if (groups_[group].compare_exchange_strong(hashes, fresh.get())) hashes = fresh.release();
  }
  return hashes[page % kPages];
}

RangeSet HashGroups::unfetched(uint64_t first, uint64_t end) const {
  RangeSet offsets;
  for (uint64_t group = first / kPages; group < group_count(std::min(end, pages_)); ++group) {
    if (groups_[group].load(std::memory_order_acquire) != nullptr) continue;
    offsets.add({Address(hash_file_size(group * kPages)),
                 Address(hash_file_size(std::min<uint64_t>((group + 1) * kPages, pages_)))});
  }
  return offsets;
}

uint64_t hash_file_size(uint64_t pages) { return (pages + group_count(pages)) * sizeof(Hash); }

std::string serialize_hash_groups(std::span<const Hash> hashes, size_t first_group, uint64_t seed) {
  std::string bytes;
  bytes.reserve(hash_file_size(hashes.size()));
  for (size_t group = first_group; !hashes.empty(); ++group) {
    const auto some = hashes.first(std::min(kPages, hashes.size()));
    bytes += text_of(std::as_bytes(some));
    append(bytes, group_checksum(some, group, seed));
    hashes = hashes.subspan(some.size());
  }
  return bytes;
}

void read_hash_group(const Blob& file, size_t group, uint64_t seed, std::span<Hash> out) {
  Hash expected{};
  const uint64_t offset = hash_file_size(group * kPages);
  file.read(std::array{Transfer{offset, std::as_writable_bytes(out)},
                       Transfer{offset + out.size_bytes(), object_bytes(expected)}});
  if (group_checksum(out, group, seed) != expected) {
    fail_corrupt(file.name(), "the checksum of group {} is wrong", group);
  }
}

}  // namespace memimg
