#include "images/crypto/age_keys.h"

#include <array>
#include <set>

#include "images/crypto/primitives.h"
#include "images/util/file.h"
#include "images/util/saved_text.h"
#include "images/util/text.h"

namespace memimg::age {
namespace {

constexpr std::string_view kPublicPrefix = "age";
constexpr std::string_view kSecretPrefix = "age-secret-key-";

// The check of BIP 173, over values of five bits.
bool has_bech32_checksum(const std::vector<uint8_t>& values) {
  constexpr std::array<uint32_t, 5> kGenerator{0x3b6a57b2, 0x26508e6d, 0x1ea119fa, 0x3d4233dd,
                                               0x2a1462b3};
  uint32_t sum = 1;
  for (const uint8_t value : values) {
    const uint32_t top = sum >> 25;
    sum = (sum & 0x1ffffff) << 5 ^ value;
    for (size_t bit = 0; bit < kGenerator.size(); ++bit) sum ^= (top >> bit & 1) * kGenerator[bit];
  }
  return sum == 1;
}

// The key that `text` spells in Bech32, after `prefix` and a "1".
std::optional<std::string> decode_key(std::string_view text, std::string_view prefix) {
  constexpr std::string_view kDigits = "qpzry9x8gf2tvdw0s3jn54khce6mua7l";
  constexpr size_t kKeyDigits = 52;
  constexpr size_t kChecksumDigits = 6;
  const std::string lower = lower_case(std::string(text));
  const std::string_view digits = between(lower, std::string(prefix) + "1", "").value_or("");
  if (digits.size() != kKeyDigits + kChecksumDigits ||
      digits.find_first_not_of(kDigits) != std::string_view::npos)
    return std::nullopt;

  std::vector<uint8_t> values;
  for (const char letter : prefix) values.push_back(letter >> 5);
  values.push_back(0);
  for (const char letter : prefix) values.push_back(letter & 31);
  for (const char digit : digits) values.push_back(kDigits.find(digit));
  if (!has_bech32_checksum(values)) return std::nullopt;

  std::string key;
  uint32_t waiting = 0;
  int bits = 0;
  for (const char digit : digits.substr(0, kKeyDigits)) {
    waiting = waiting << 5 | kDigits.find(digit);
    if ((bits += 5) >= 8) key += static_cast<char>(waiting >> (bits -= 8));
  }
  return key;
}

bool looks_secret(const std::string& text) {
  return lower_case(text).find(kSecretPrefix) != std::string::npos;
}

// The ASCII of a text that has keys. Whatever an editor may show as a line's end becomes one, or
// the key after a comment would be lost in it.
std::string key_text_of(std::string_view saved) {
  std::string text = decode_saved_text(saved);
  for (const std::string_view end : {"\v", "\f", "\xc2\x85", "\xe2\x80\xa8", "\xe2\x80\xa9"}) {
    for (size_t at = 0; (at = text.find(end, at)) != std::string::npos;)
      text.replace(at, end.size(), "\n");
  }
  std::erase_if(text, [](unsigned char byte) { return byte == 0 || byte >= 0x80; });
  return text;
}

// A file of keys, one on each line, with comments after "#".
std::vector<std::string> read_keys(const std::string& path, std::string_view prefix,
                                   std::string_view kind) {
  if (looks_secret(path)) {
    fail(ErrorCode::kInvalidArgument,
         "a secret key was given in place of {}; other users may have seen it there",
         prefix == kSecretPrefix ? "its file" : "a public one");
  }
  const std::string text = key_text_of(File::open(path).read_to_end());
  std::vector<std::string> keys;
  std::string_view lines = text;
  for (int number = 1; !lines.empty(); ++number) {
    std::string_view line = take_until(lines, '\n');
    const std::string_view word = take_word(line);
    if (word.empty() || word.starts_with('#')) continue;
    const std::optional<std::string> key = decode_key(word, prefix);
    const std::string_view after = take_word(line);
    if (!key || !(after.empty() || after.starts_with('#')))
      fail(ErrorCode::kInvalidArgument, "line {} of {} is not {}", number, path, kind);
    keys.push_back(*key);
  }
  if (keys.empty()) fail(ErrorCode::kInvalidArgument, "{} has no line that is {}", path, kind);
  return keys;
}

}  // namespace

Recipients Recipients::read(const std::vector<std::string>& names) {
  constexpr std::string_view kKind = "an X25519 recipient, as `age-keygen -y` prints";
  std::set<std::string> keys;
  for (const std::string& name : names) {
    const std::string text = key_text_of(name);
    std::string_view words = text;
    if (const auto key = decode_key(take_word(words), kPublicPrefix);
        key && take_word(words).empty()) {
      keys.insert(*key);
    } else if (status_of(name) || looks_secret(name)) {
      for (std::string& listed : read_keys(name, kPublicPrefix, kKind))
        keys.insert(std::move(listed));
    } else {
      fail(ErrorCode::kInvalidArgument, "{} is neither a file nor {}", name, kKind);
    }
  }
  return {{keys.begin(), keys.end()}};
}

Identities Identities::read(const std::vector<std::string>& paths) {
  Identities identities;
  for (const std::string& path : paths) {
    std::ranges::move(read_keys(path, kSecretPrefix, "an X25519 identity, as `age-keygen` writes"),
                      std::back_inserter(identities.keys));
  }
  return identities;
}

}  // namespace memimg::age
