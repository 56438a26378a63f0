// 128-bit XXH3: keyed for pages, plain for metadata.
#pragma once

#include <memory>
#include <string>

#include "images/util/bytes.h"
#include "images/util/file.h"

namespace memimg {

struct Hash {
  uint64_t low;
  uint64_t high;

  // All zeros stands for "not known".
  bool known() const { return (low | high) != 0; }
  std::string to_bytes() const;
  bool operator==(const Hash&) const = default;
};

Hash checksum(Bytes data, uint64_t seed = 0);
Hash checksum(const File& file);

// The checksum of bytes that come a piece at a time.
class Checksummer {
 public:
  Checksummer();
  Checksummer(const Checksummer&) = delete;
  Checksummer& operator=(const Checksummer&) = delete;
  ~Checksummer();

  void add(Bytes data);
  Hash result() const;

 private:
  struct State;
  std::unique_ptr<State> state_;
};

std::string random_bytes(size_t size);

// The hash of pages, under a key. The key is random for each chain, so that a target cannot craft
// two pages with one hash.
class PageHasher {
 public:
  static constexpr size_t kKeyBytes = 192;

  PageHasher(std::string key, uint64_t page_size);
  static PageHasher with_new_key(uint64_t page_size) {
    return {random_bytes(kKeyBytes), page_size};
  }

  // One hash for each whole page of `pages`.
  void hash(Bytes pages, std::span<Hash> out) const;

  const std::string& key() const { return key_; }
  uint64_t page_size() const { return page_size_; }
  Hash zero_page() const { return zero_page_; }
  bool operator==(const PageHasher& other) const { return zero_page_ == other.zero_page_; }

 private:
  std::string key_;
  uint64_t page_size_;
  Hash zero_page_{};
};

}  // namespace memimg
