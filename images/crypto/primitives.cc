#include "images/crypto/primitives.h"

#include <openssl/hmac.h>
#include <openssl/kdf.h>
#include <openssl/rand.h>

#include "images/crypto/libcrypto.h"

namespace memimg {
namespace {

constexpr size_t kSha256Bytes = 32;

const unsigned char* in(Bytes bytes) {
  return reinterpret_cast<const unsigned char*>(bytes.empty() ? "" : text_of(bytes).data());
}
const unsigned char* in(std::string_view text) { return in(bytes_of(text)); }
unsigned char* out(MutableBytes bytes) { return reinterpret_cast<unsigned char*>(bytes.data()); }
unsigned char* out(std::string& text) { return out(writable_bytes_of(text)); }
int length(const auto& bytes) { return static_cast<int>(bytes.size()); }

template <typename T>
using Owned = std::unique_ptr<T, void (*)(T*)>;

template <typename T>
Owned<T> owned(T* object, void (*release)(T*), std::string_view algorithm) {
  require_crypto(object != nullptr, algorithm);
  return {object, release};
}

Owned<EVP_PKEY> x25519_secret(std::string_view key) {
  return owned(
      MEMIMG_LIBCRYPTO(EVP_PKEY_new_raw_private_key)(EVP_PKEY_X25519, nullptr, in(key), key.size()),
      MEMIMG_LIBCRYPTO(EVP_PKEY_free), "X25519");
}

enum class Direction { kOpen = 0, kSeal = 1 };

// Has turned all of `from` into `to`, and is ready for the tag.
Owned<EVP_CIPHER_CTX> run_chacha(Direction direction, std::string_view key, std::string_view nonce,
                                 Bytes from, MutableBytes to) {
  constexpr const char* kName = "ChaCha20-Poly1305";
  static const EVP_CIPHER* const kCipher = MEMIMG_LIBCRYPTO(EVP_CIPHER_fetch)(nullptr, kName, "");
  auto context =
      owned(MEMIMG_LIBCRYPTO(EVP_CIPHER_CTX_new)(), MEMIMG_LIBCRYPTO(EVP_CIPHER_CTX_free), kName);
  int size = 0;
  require_crypto(
      kCipher != nullptr &&
          MEMIMG_LIBCRYPTO(EVP_CipherInit_ex2)(context.get(), kCipher, in(key), in(nonce),
                                               static_cast<int>(direction), nullptr) &&
          (from.empty() || MEMIMG_LIBCRYPTO(EVP_CipherUpdate)(context.get(), out(to), &size,
                                                              in(from), length(from))),
      kName);
  return context;
}

bool finish_chacha(EVP_CIPHER_CTX& context) {
  unsigned char nothing = 0;
  int size = 0;
  return MEMIMG_LIBCRYPTO(EVP_CipherFinal_ex)(&context, &nothing, &size) == 1;
}

}  // namespace

Sha256::Sha256() {
  auto context =
      owned(MEMIMG_LIBCRYPTO(EVP_MD_CTX_new)(), MEMIMG_LIBCRYPTO(EVP_MD_CTX_free), "SHA-256");
  require_crypto(MEMIMG_LIBCRYPTO(EVP_DigestInit_ex)(context.get(), MEMIMG_LIBCRYPTO(EVP_sha256)(),
                                                     nullptr) == 1,
                 "SHA-256");
  context_ = std::move(context);
}

void Sha256::add(Bytes bytes) {
  require_crypto(MEMIMG_LIBCRYPTO(EVP_DigestUpdate)(static_cast<EVP_MD_CTX*>(context_.get()),
                                                    bytes.data(), bytes.size()) == 1,
                 "SHA-256");
}

std::string Sha256::finish() && {
  std::string digest(kSha256Bytes, '\0');
  require_crypto(MEMIMG_LIBCRYPTO(EVP_DigestFinal_ex)(static_cast<EVP_MD_CTX*>(context_.get()),
                                                      out(digest), nullptr) == 1,
                 "SHA-256");
  return digest;
}

std::string sha256(Bytes bytes) {
  Sha256 sum;
  sum.add(bytes);
  return std::move(sum).finish();
}

std::string hmac_sha256(std::string_view key, std::string_view message) {
  std::string mac(kSha256Bytes, '\0');
  require_crypto(MEMIMG_LIBCRYPTO(HMAC)(MEMIMG_LIBCRYPTO(EVP_sha256)(), in(key), length(key),
                                        in(message), message.size(), out(mac), nullptr) != nullptr,
                 "HMAC");
  return mac;
}

std::string hkdf_sha256(std::string_view secret, std::string_view salt, std::string_view info) {
  const auto owner = owned(MEMIMG_LIBCRYPTO(EVP_PKEY_CTX_new_id)(EVP_PKEY_HKDF, nullptr),
                           MEMIMG_LIBCRYPTO(EVP_PKEY_CTX_free), "HKDF");
  EVP_PKEY_CTX* const context = owner.get();
  std::string key(kSha256Bytes, '\0');
  size_t size = key.size();
  require_crypto(
      MEMIMG_LIBCRYPTO(EVP_PKEY_derive_init)(context) == 1 &&
          MEMIMG_LIBCRYPTO(EVP_PKEY_CTX_set_hkdf_md)(context, MEMIMG_LIBCRYPTO(EVP_sha256)()) ==
              1 &&
          MEMIMG_LIBCRYPTO(EVP_PKEY_CTX_set1_hkdf_key)(context, in(secret), length(secret)) == 1 &&
          (salt.empty() ||
           MEMIMG_LIBCRYPTO(EVP_PKEY_CTX_set1_hkdf_salt)(context, in(salt), length(salt)) == 1) &&
          MEMIMG_LIBCRYPTO(EVP_PKEY_CTX_add1_hkdf_info)(context, in(info), length(info)) == 1 &&
          MEMIMG_LIBCRYPTO(EVP_PKEY_derive)(context, out(key), &size) == 1,
      "HKDF");
  return key;
}

std::string x25519_public_key(std::string_view secret_key) {
  std::string key(kX25519Bytes, '\0');
  size_t size = key.size();
  require_crypto(MEMIMG_LIBCRYPTO(EVP_PKEY_get_raw_public_key)(x25519_secret(secret_key).get(),
                                                               out(key), &size) == 1,
                 "X25519");
  return key;
}

std::optional<std::string> x25519(std::string_view secret_key, std::string_view public_key) {
  const auto ours = x25519_secret(secret_key);
  const auto theirs = owned(MEMIMG_LIBCRYPTO(EVP_PKEY_new_raw_public_key)(
                                EVP_PKEY_X25519, nullptr, in(public_key), public_key.size()),
                            MEMIMG_LIBCRYPTO(EVP_PKEY_free), "X25519");
  const auto context = owned(MEMIMG_LIBCRYPTO(EVP_PKEY_CTX_new)(ours.get(), nullptr),
                             MEMIMG_LIBCRYPTO(EVP_PKEY_CTX_free), "X25519");
  require_crypto(MEMIMG_LIBCRYPTO(EVP_PKEY_derive_init)(context.get()) == 1, "X25519");
  std::string shared(kX25519Bytes, '\0');
  size_t size = shared.size();
  if (MEMIMG_LIBCRYPTO(EVP_PKEY_derive_set_peer)(context.get(), theirs.get()) != 1 ||
      MEMIMG_LIBCRYPTO(EVP_PKEY_derive)(context.get(), out(shared), &size) != 1 ||
      all_zero(bytes_of(shared)))
    return std::nullopt;
  return shared;
}

void seal_chacha(std::string_view key, std::string_view nonce, Bytes plain, MutableBytes sealed) {
  const auto context = run_chacha(Direction::kSeal, key, nonce, plain, sealed);
  require_crypto(finish_chacha(*context) &&
                     MEMIMG_LIBCRYPTO(EVP_CIPHER_CTX_ctrl)(context.get(), EVP_CTRL_AEAD_GET_TAG,
                                                           kTagBytes, &sealed[plain.size()]) == 1,
                 "Poly1305");
}

bool open_chacha(std::string_view key, std::string_view nonce, Bytes sealed, MutableBytes plain) {
  std::string tag(text_of(sealed.last(kTagBytes)));
  const auto context = run_chacha(Direction::kOpen, key, nonce, sealed.first(plain.size()), plain);
  require_crypto(MEMIMG_LIBCRYPTO(EVP_CIPHER_CTX_ctrl)(context.get(), EVP_CTRL_AEAD_SET_TAG,
                                                       kTagBytes, tag.data()) == 1,
                 "Poly1305");
  return finish_chacha(*context);
}

std::string secret_bytes(size_t count) {
  std::string bytes(count, '\0');
  require_crypto(MEMIMG_LIBCRYPTO(RAND_priv_bytes)(out(bytes), length(bytes)) == 1,
                 "random numbers");
  return bytes;
}

std::string to_base64(std::string_view bytes) {
  std::string text(round_up(bytes.size(), 3) / 3 * 4 + 1, '\0');
  text.resize(MEMIMG_LIBCRYPTO(EVP_EncodeBlock)(out(text), in(bytes), length(bytes)));
  return text;
}

std::optional<std::string> from_base64(std::string_view text) {
  std::string bytes(text.size(), '\0');
  const int size = MEMIMG_LIBCRYPTO(EVP_DecodeBlock)(out(bytes), in(text), length(text));
  // It counts the padding as zeros, and lets more through than the one spelling.
  const int padding = text.ends_with("==") ? 2 : text.ends_with('=') ? 1 : 0;
  if (size < padding) return std::nullopt;
  bytes.resize(size - padding);
  return to_base64(bytes) == text ? std::optional(bytes) : std::nullopt;
}

}  // namespace memimg
