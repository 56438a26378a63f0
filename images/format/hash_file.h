// memimg-hashes-N.img holds one hash for each page of pages-N.img, in groups that check themselves,
// so that a reader loads only what it needs:
//
//   255 page hashes, checksum | 255 page hashes, checksum | ... | the rest, checksum
#pragma once

#include <atomic>
#include <functional>
#include <memory>

#include "images/runs/blob.h"

namespace memimg {

// The hashes of a pages file, fetched a group at a time and then kept. Thread-safe.
class HashGroups {
 public:
  static constexpr size_t kPages = 255;
  // Fills in the hashes of the pages from group * kPages on.
  using Fetch = std::function<void(size_t group, std::span<Hash> out)>;

  HashGroups(uint64_t pages, Fetch fetch);
  HashGroups(const HashGroups&) = delete;
  HashGroups& operator=(const HashGroups&) = delete;
  ~HashGroups();

  const Hash& at(uint64_t page) const;
  // What at() has yet to fetch of the hash file, for the pages from `first` up to `end`.
  RangeSet unfetched(uint64_t first, uint64_t end) const;

 private:
  uint64_t pages_;
  Fetch fetch_;
  mutable std::vector<std::atomic<Hash*>> groups_;
};

uint64_t hash_file_size(uint64_t pages);
// `seed` ties the groups to one pages file of one checkpoint.
std::string serialize_hash_groups(std::span<const Hash> hashes, size_t first_group, uint64_t seed);
void read_hash_group(const Blob& file, size_t group, uint64_t seed, std::span<Hash> out);

}  // namespace memimg
