#include "images/crypto/age.h"

#include "images/util/text.h"

namespace memimg::age {
namespace {

constexpr std::string_view kVersionLine = "age-encryption.org/v1";
constexpr size_t kFileKeyBytes = 16;
constexpr size_t kFileNonceBytes = 16;
constexpr size_t kChunkNonceBytes = 12;

std::string encode(std::string_view bytes) {
  const std::string padded = to_base64(bytes);
  return padded.substr(0, padded.find('='));
}

// Empty unless it is the one spelling of `size` bytes.
std::string decode(std::string_view text, size_t size) {
  std::string padded(text);
  padded.resize(round_up(text.size(), 4), '=');
  std::string bytes = from_base64(padded).value_or("");
  return bytes.size() == size && encode(bytes) == text ? bytes : "";
}

std::string wrapping_key(const std::string& shared, const std::string& share,
                         const std::string& recipient) {
  return hkdf_sha256(shared, share + recipient, "age-encryption.org/v1/X25519");
}

std::string header_mac(const std::string& file_key, std::string_view header) {
  return hmac_sha256(hkdf_sha256(file_key, "", "header"), header);
}

std::string chunk_nonce(uint64_t chunk, bool is_last) {
  std::string nonce(kChunkNonceBytes, '\0');
  store(nonce, kChunkNonceBytes - 1 - sizeof chunk, chunk, std::endian::big);
  nonce.back() = is_last ? 1 : 0;
  return nonce;
}

// The file key as one recipient gets it.
struct Stanza {
  std::string share;
  std::string body;

  static Stanza wrap(const std::string& file_key, const std::string& recipient) {
    const std::string ephemeral = secret_bytes(kX25519Bytes);
    const std::optional<std::string> shared = x25519(ephemeral, recipient);
    if (!shared) fail(ErrorCode::kInvalidArgument, "a recipient is no usable key; make another");
    Stanza stanza{x25519_public_key(ephemeral), std::string(kFileKeyBytes + kTagBytes, '\0')};
    seal_chacha(wrapping_key(*shared, stanza.share, recipient), chunk_nonce(0, false),
                bytes_of(file_key), writable_bytes_of(stanza.body));
    return stanza;
  }

  std::optional<std::string> unwrap(const std::string& identity, const std::string& where) const {
    const std::optional<std::string> shared = x25519(identity, share);
    if (!shared) fail_corrupt(where, "its age header has a share of low order");
    std::string file_key(kFileKeyBytes, '\0');
    if (!open_chacha(wrapping_key(*shared, share, x25519_public_key(identity)),
                     chunk_nonce(0, false), bytes_of(body), writable_bytes_of(file_key)))
      return std::nullopt;
    return file_key;
  }
};

struct Header {
  std::vector<Stanza> stanzas;  // Only those for X25519.
  std::string_view signed_part;
  std::string mac;
  std::string_view whole;  // With the nonce.

  static std::optional<Header> parse(std::string_view start) {
    constexpr size_t kFullLine = 64;
    constexpr size_t kMacBytes = 32;
    constexpr size_t kMostStanzas = 1000;
    std::string_view rest = start;
    if (take_until(rest, '\n') != kVersionLine) return std::nullopt;
    Header header;
    while (rest.starts_with("-> ") && header.stanzas.size() <= kMostStanzas) {
      std::string_view arguments = take_until(rest, '\n').substr(3);
      std::string body;
      for (size_t last = kFullLine; last == kFullLine;) {
        const std::string_view line = take_until(rest, '\n');
        body += line;
        last = line.size();
      }
      if (take_until(arguments, ' ') != "X25519") continue;
      Stanza stanza{decode(arguments, kX25519Bytes), decode(body, kFileKeyBytes + kTagBytes)};
      if (stanza.share.empty() || stanza.body.empty()) return std::nullopt;
      header.stanzas.push_back(std::move(stanza));
    }
    header.signed_part = start.substr(0, start.size() - rest.size() + 3);
    header.mac = decode(between(take_until(rest, '\n'), "--- ", "").value_or(""), kMacBytes);
    if (header.mac.empty() || rest.size() < kFileNonceBytes) return std::nullopt;
    header.whole = start.substr(0, start.size() - rest.size() + kFileNonceBytes);
    return header;
  }

  std::string file_key(const Identities& identities, const std::string& where) const {
    for (const std::string& identity : identities.keys) {
      for (const Stanza& stanza : stanzas) {
        if (std::optional<std::string> key = stanza.unwrap(identity, where)) return std::move(*key);
      }
    }
    fail(ErrorCode::kPermission, "{} is encrypted{}; {}", where,
         identities.keys.empty() ? "" : ", but not to any identity that was given",
         describe(Remedy::kGiveIdentity));
  }
};

std::string payload_key(const std::string& file_key, std::string_view header) {
  return hkdf_sha256(file_key, header.substr(header.size() - kFileNonceBytes), "payload");
}

}  // namespace

FileCipher::FileCipher(const Recipients& recipients) : header_(kVersionLine) {
  const std::string file_key = secret_bytes(kFileKeyBytes);
  for (const std::string& recipient : recipients.keys) {
    const Stanza stanza = Stanza::wrap(file_key, recipient);
    header_ += fmt::format("\n-> X25519 {}\n{}", encode(stanza.share), encode(stanza.body));
  }
  header_ += "\n---";
  header_ += " " + encode(header_mac(file_key, header_)) + "\n" + secret_bytes(kFileNonceBytes);
  key_ = payload_key(file_key, header_);
}

FileCipher::FileCipher(std::string_view start, const Identities& identities,
                       const std::string& where) {
  const std::optional<Header> header = Header::parse(start);
  if (!header) fail_corrupt(where, "it has no age header");
  const std::string file_key = header->file_key(identities, where);
  // Compared by their hashes, so that the time tells nothing of the right one.
  if (sha256(bytes_of(header_mac(file_key, header->signed_part))) != sha256(bytes_of(header->mac)))
    fail_corrupt(where, "its age header was changed");
  header_ = header->whole;
  key_ = payload_key(file_key, header_);
}

void FileCipher::seal(uint64_t chunk, bool is_last, Bytes plain, MutableBytes sealed) const {
  seal_chacha(key_, chunk_nonce(chunk, is_last), plain, sealed);
}

bool FileCipher::open(uint64_t chunk, bool is_last, Bytes sealed, MutableBytes plain) const {
  return open_chacha(key_, chunk_nonce(chunk, is_last), sealed, plain);
}

std::string encrypt(std::string_view plain, const Recipients& recipients) {
  const FileCipher cipher(recipients);
  std::string file = cipher.header();
  for (uint64_t chunk = 0; chunk == 0 || !plain.empty(); ++chunk) {
    const std::string_view piece = plain.substr(0, kChunkBytes);
    plain.remove_prefix(piece.size());
    file.resize(file.size() + piece.size() + kTagBytes);
    cipher.seal(chunk, plain.empty(), bytes_of(piece),
                writable_bytes_of(file).last(piece.size() + kTagBytes));
  }
  return file;
}

std::string decrypt(std::string_view file, const Identities& identities, const std::string& where) {
  const FileCipher cipher(file, identities, where);
  file.remove_prefix(cipher.header().size());
  std::string plain;
  for (uint64_t chunk = 0; chunk == 0 || !file.empty(); ++chunk) {
    const std::string_view piece = file.substr(0, kChunkBytes + kTagBytes);
    file.remove_prefix(piece.size());
    // Only an empty file may have an empty chunk.
    if (piece.size() < kTagBytes + (chunk == 0 ? 0 : 1)) fail_corrupt(where, "it is cut short");
    plain.resize(plain.size() + piece.size() - kTagBytes);
    if (!cipher.open(chunk, file.empty(), bytes_of(piece),
                     writable_bytes_of(plain).last(piece.size() - kTagBytes)))
      fail_corrupt(where, "its chunk {} was changed or cut", chunk);
  }
  return plain;
}

}  // namespace memimg::age
