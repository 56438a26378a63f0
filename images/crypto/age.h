// Files in the age v1 format (c2sp.org/age), for X25519 recipients:
//
//   header and nonce | 64 KiB, tag | 64 KiB, tag | ... | the rest, tag
//
// Each chunk is sealed by itself, so a reader that has the first part can take any of them.
#pragma once

#include "images/crypto/age_keys.h"
#include "images/crypto/primitives.h"

namespace memimg::age {

inline constexpr uint64_t kChunkBytes = 64 * kKiB;

// What seals or opens the chunks of one file. Thread-safe.
class FileCipher {
 public:
  // For a new file, under a new key. No chunk may be sealed twice.
  explicit FileCipher(const Recipients& recipients);
  // For the file that `start` is the start of. Throws kPermission if none of the identities is a
  // recipient, and kCorrupt for damage. Both name `where`.
  FileCipher(std::string_view start, const Identities& identities, const std::string& where);

  // All that comes before the first chunk. It is no secret.
  const std::string& header() const { return header_; }

  // As seal_chacha and open_chacha.
  void seal(uint64_t chunk, bool is_last, Bytes plain, MutableBytes sealed) const;
  bool open(uint64_t chunk, bool is_last, Bytes sealed, MutableBytes plain) const;

 private:
  std::string header_;
  std::string key_;
};

// Whole files.
std::string encrypt(std::string_view plain, const Recipients& recipients);
std::string decrypt(std::string_view file, const Identities& identities, const std::string& where);

}  // namespace memimg::age
