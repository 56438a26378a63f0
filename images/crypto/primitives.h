// The algorithms that libcrypto lends us. Keys and digests are raw bytes. In a build without
// libcrypto, each throws kUnsupported.
#pragma once

#include <memory>
#include <optional>

#include "images/util/bytes.h"

namespace memimg {

// The SHA-256 of bytes that come in pieces.
class Sha256 {
 public:
  Sha256();

  void add(Bytes bytes);
  std::string finish() &&;

 private:
  std::shared_ptr<void> context_;
};

std::string sha256(Bytes bytes);
std::string hmac_sha256(std::string_view key, std::string_view message);
// 32 bytes of HKDF-SHA-256.
std::string hkdf_sha256(std::string_view secret, std::string_view salt, std::string_view info);

inline constexpr size_t kX25519Bytes = 32;
std::string x25519_public_key(std::string_view secret_key);
// Nothing if `public_key` is a point of low order.
std::optional<std::string> x25519(std::string_view secret_key, std::string_view public_key);

// ChaCha20-Poly1305, with a key of 32 bytes and a nonce of 12. A sealed text has a tag at its end.
// The two texts may start at the same address, but must not overlap otherwise.
inline constexpr size_t kTagBytes = 16;
void seal_chacha(std::string_view key, std::string_view nonce, Bytes plain, MutableBytes sealed);
// False if the tag is wrong.
bool open_chacha(std::string_view key, std::string_view nonce, Bytes sealed, MutableBytes plain);

// Fit for keys.
std::string secret_bytes(size_t count);

// The standard alphabet, with padding. Decoding takes nothing else, and gives nothing for it.
std::string to_base64(std::string_view bytes);
std::optional<std::string> from_base64(std::string_view text);

}  // namespace memimg
