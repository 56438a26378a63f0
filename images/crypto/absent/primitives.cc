// In place of ../primitives.cc, in a build without libcrypto.
#include "images/crypto/primitives.h"

namespace memimg {
namespace {

[[noreturn]] void lack_crypto() {
  fail(ErrorCode::kUnsupported,
       "this memimg has no libcrypto, which URLs need; build it with MEMIMG_CRYPTO");
}

}  // namespace

// NOLINTBEGIN(readability-named-parameter, readability-convert-member-functions-to-static)
Sha256::Sha256() { lack_crypto(); }
void Sha256::add(Bytes) { lack_crypto(); }
std::string Sha256::finish() && { lack_crypto(); }
std::string sha256(Bytes) { lack_crypto(); }
std::string hmac_sha256(std::string_view, std::string_view) { lack_crypto(); }
std::string hkdf_sha256(std::string_view, std::string_view, std::string_view) { lack_crypto(); }
std::string x25519_public_key(std::string_view) { lack_crypto(); }
std::optional<std::string> x25519(std::string_view, std::string_view) { lack_crypto(); }
void seal_chacha(std::string_view, std::string_view, Bytes, MutableBytes) { lack_crypto(); }
bool open_chacha(std::string_view, std::string_view, Bytes, MutableBytes) { lack_crypto(); }
std::string secret_bytes(size_t) { lack_crypto(); }
std::string to_base64(std::string_view) { lack_crypto(); }
std::optional<std::string> from_base64(std::string_view) { lack_crypto(); }
// NOLINTEND(readability-named-parameter, readability-convert-member-functions-to-static)

}  // namespace memimg
