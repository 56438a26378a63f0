#include "criu-mem/analysis/pattern.h"

#include <array>
#include <clocale>
#include <cwctype>

#include "images/util/bytes.h"

namespace memimg {
namespace {

constexpr size_t kLongestPattern = 64 * kKiB;

std::string as_utf8(char32_t letter) {
  if (letter < 0x80) return {static_cast<char>(letter)};
  const size_t size = letter < 0x800 ? 2 : letter < 0x10000 ? 3 : 4;
  std::string bytes(size, '\0');
  for (size_t i = size; i-- > 0; letter >>= 6) bytes[i] = static_cast<char>(0x80 | (letter & 0x3f));
  bytes[0] = static_cast<char>(bytes[0] | (0xff00 >> size));
  return bytes;
}

std::optional<char32_t> first_letter(std::string_view utf8) {
  const auto lead = static_cast<uint8_t>(utf8[0]);
  const int ones = std::countl_one(lead);
  const std::string_view bytes = utf8.substr(0, std::clamp(ones, 1, 4));
  char32_t letter = lead & (0x7f >> ones);
  for (const char next : bytes.substr(1)) letter = letter << 6 | (next & 0x3f);
  if (letter > 0x10ffff || as_utf8(letter) != bytes) return std::nullopt;
  return letter;
}

// Empty if the encoding lacks the letter.
std::string spell(char32_t letter, Encoding encoding, std::endian order) {
  if (encoding == Encoding::kAsGiven) return as_utf8(letter);
  if (encoding == Encoding::kLatin1)
    return std::string(letter < 0x100 ? 1 : 0, static_cast<char>(letter));
  std::string bytes;
  if (letter >= 0x10000) {
    append(bytes, static_cast<uint16_t>(0xd800 + ((letter - 0x10000) >> 10)), order);
    letter = 0xdc00 + (letter & 0x3ff);
  }
  append(bytes, static_cast<uint16_t>(letter), order);
  return bytes;
}

// Where the C library has no tables for Unicode, only ASCII has cases.
std::array<wint_t, 2> cases_of(char32_t letter) {
  static auto* const kUnicode = newlocale(LC_CTYPE_MASK, "C.UTF-8", nullptr);
  if (kUnicode == nullptr) return {std::towlower(letter), std::towupper(letter)};
  const wint_t upper = towupper_l(letter, kUnicode);
  return {towlower_l(upper, kUnicode), upper};
}

}  // namespace

Pattern::Pattern(std::string_view given, const SearchOptions& options, std::endian order) {
  if (given.empty() || given.size() > kLongestPattern)
    fail(ErrorCode::kInvalidArgument, "a pattern must have 1 to {} bytes", kLongestPattern);
  while (!given.empty()) {
    const std::optional<char32_t> letter = first_letter(given);
    if (!letter && options.encoding != Encoding::kAsGiven)
      fail(ErrorCode::kInvalidArgument, "the pattern is not UTF-8, so it cannot be converted");
    const std::string_view bytes = given.substr(0, letter ? as_utf8(*letter).size() : 1);
    given.remove_prefix(bytes.size());
    std::vector spellings{letter ? spell(*letter, options.encoding, order) : std::string(bytes)};
    if (spellings[0].empty())
      fail(ErrorCode::kInvalidArgument, "Latin-1 has no {}; such a string is in UTF-16", bytes);
    if (letter && options.ignore_case) {
      for (const wint_t other : cases_of(*letter)) {
        const std::string spelling = spell(other, options.encoding, order);
        if (other != *letter && spelling.size() == spellings[0].size())
          spellings.push_back(spelling);
      }
    }
    add(std::move(spellings));
  }
}

void Pattern::add(std::vector<std::string> spellings) {
  const size_t offset = size();
  for (size_t i = 0; i < spellings[0].size(); ++i) {
    int differing = 0;
    for (const std::string& spelling : spellings) differing |= spelling[i] ^ spellings[0][i];
    mask_ += static_cast<char>(~differing);
    bytes_ += static_cast<char>(spellings[0][i] & ~differing);
  }
  if (spellings.size() > 1) choices_.push_back({offset, std::move(spellings)});
}

bool Pattern::is_at(std::string_view text) const {
  if (choices_.empty()) return text.starts_with(bytes_);
  for (size_t i = 0; i < size(); ++i) {
    if (static_cast<char>(text[i] & mask_[i]) != bytes_[i]) return false;
  }
  return std::ranges::all_of(choices_, [&](const Choice& choice) {
    return std::ranges::count(choice.spellings,
                              text.substr(choice.offset, choice.spellings[0].size())) > 0;
  });
}

// Compares sixteen places at a time on three of its bytes, which few pass. On short patterns that
// is several times faster than memmem.
void Pattern::find_all(std::string_view text, const std::function<void(size_t)>& on_match) const {
  using Lanes = char __attribute__((vector_size(16)));
  if (text.size() < size()) return;
  const size_t places = text.size() - size() + 1;
  const auto check = [&](size_t at) {
    if (is_at(text.substr(at))) on_match(at);
  };
  // Near `index`, but not a zero if that can be helped: memory is full of those.
  const auto comparing = [&](size_t index) {
    if (index > 0 && bytes_[index] == 0) --index;
    return [start = &text[index], byte = bytes_[index], mask = mask_[index]](size_t at) {
      Lanes lanes;
      std::memcpy(&lanes, start + at, sizeof lanes);
      return (lanes & mask) == byte;
    };
  };
  const std::array equal{comparing(0), comparing(size() / 2), comparing(size() - 1)};
  size_t at = 0;
  for (; at + sizeof(Lanes) <= places; at += sizeof(Lanes)) {
    const auto passed = equal[0](at) & equal[1](at) & equal[2](at);
    const auto halves = std::bit_cast<std::array<uint64_t, 2>>(passed);
    if ((halves[0] | halves[1]) == 0) continue;
    for (size_t lane = 0; lane < sizeof(Lanes); ++lane) {
      if (passed[lane] != 0) check(at + lane);
    }
  }
  for (; at < places; ++at) check(at);
}

}  // namespace memimg
