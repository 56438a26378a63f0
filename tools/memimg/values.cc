// The parsers that arguments.h declares.
#include <fmt/core.h>

#include <charconv>
#include <cmath>
#include <optional>

#include "arguments.h"

namespace memimg::cli {
namespace {

// The number that `plain` begins with, and the rest.
std::optional<std::pair<uint64_t, std::string>> split_number(const std::string& plain) {
  const bool hex = plain.starts_with("0x");
  uint64_t value = 0;
  const auto [end, error] =
      std::from_chars(&plain[hex ? 2 : 0], plain.data() + plain.size(), value, hex ? 16 : 10);
  if (error != std::errc()) return std::nullopt;
  return std::pair(value, folded(end));
}

// Removes the number that `plain` begins with, which may have a fraction, and the word after it.
std::optional<std::pair<double, std::string>> take_quantity(std::string& plain) {
  const size_t digits = std::min(plain.find_first_not_of("0123456789."), plain.size());
  double value = 0;
  const auto [end, error] =
      std::from_chars(plain.data(), &plain[digits], value, std::chars_format::fixed);
  if (error != std::errc() || end != &plain[digits]) return std::nullopt;
  const size_t next = std::min(plain.find_first_of("0123456789.", digits), plain.size());
  std::pair quantity(value, folded(plain.substr(digits, next - digits)));
  plain.erase(0, next);
  return quantity;
}

// The power of two that a unit of size stands for.
std::optional<int> shift_of_unit(const std::string& unit) {
  if (unit.empty() || unit == "b") return 0;
  const size_t power = std::string_view("kmgtpe").find(unit[0]);
  const std::string rest = unit.substr(1);
  if (power == std::string_view::npos ||
      !(rest.empty() || rest == "i" || rest == "b" || rest == "ib"))
    return std::nullopt;
  return 10 * static_cast<int>(power + 1);
}

uint64_t parse_plain_number(const std::string& plain, const std::string& as_typed) {
  const auto parts = split_number(plain);
  if (!parts || !parts->second.empty()) {
    throw UsageError(
        fmt::format("'{}' is not a 64-bit number; hexadecimal needs 0x in front", as_typed));
  }
  return parts->first;
}

constexpr size_t kNarrowestColumn = 8;  // That of /proc/PID/maps.

bool is_column_of_hex(const std::string& plain) {
  return plain.size() >= kNarrowestColumn &&
         plain.find_first_not_of("0123456789abcdef") == std::string::npos;
}

bool is_plainly_hex(const std::string& plain) {
  return is_column_of_hex(plain) &&
         (plain[0] == '0' || plain.find_first_of("abcdef") != std::string::npos);
}

}  // namespace

std::string folded(const std::string& text) {
  constexpr const char* kSpace = " \t\r\n";
  std::string plain = text.substr(0, text.find_last_not_of(kSpace) + 1);
  // As in a value from a file that was saved on Windows.
  if (constexpr std::string_view kMark = "\xef\xbb\xbf"; plain.starts_with(kMark))
    plain.erase(0, kMark.size());
  plain.erase(0, plain.find_first_not_of(kSpace));
  for (char& letter : plain)
    letter = static_cast<char>(std::tolower(static_cast<unsigned char>(letter)));
  return plain;
}

uint64_t parse_number(const std::string& text) {
  const std::string plain = folded(text);
  return parse_plain_number(is_plainly_hex(plain) ? "0x" + plain : plain, text);
}

Range parse_address_range(const std::string& text) {
  const size_t separator = text.find_first_of("-+");
  if (separator == std::string::npos) throw UsageError("write it as START-END or START+LENGTH");
  std::string first = folded(text.substr(0, separator));
  std::string second = folded(text.substr(separator + 1));
  const bool has_length = text[separator] == '+';
  // In a line of /proc/PID/maps, one end may have only decimal digits.
  if (!has_length && is_column_of_hex(first) && is_column_of_hex(second) &&
      (is_plainly_hex(first) || is_plainly_hex(second))) {
    first.insert(0, "0x");
    second.insert(0, "0x");
  }
  const uint64_t start = parse_number(first);
  const uint64_t end = has_length ? start + parse_size(second) : parse_number(second);
  if (has_length && end < start) throw UsageError("it runs past the top of memory");
  if (end <= start) throw UsageError("it is empty");
  return {Address(start), Address(end)};
}

uint64_t parse_size(const std::string& text) {
  std::string plain = folded(text);
  if (const auto parts = split_number(plain)) {
    const std::optional<int> shift = shift_of_unit(parts->second);
    if (shift && parts->first <= UINT64_MAX >> *shift) return parts->first << *shift;
  }
  if (const auto quantity = take_quantity(plain); quantity && plain.empty()) {
    const int shift = shift_of_unit(quantity->second).value_or(0);
    const double bytes = std::ldexp(quantity->first, shift);
    if (shift > 0 && bytes < 0x1p64) return static_cast<uint64_t>(bytes);
  }
  throw UsageError(fmt::format("'{}' is not a size; write it as 4096, 0x1000, 4K or 1.5MiB", text));
}

std::chrono::nanoseconds parse_duration(const std::string& text) {
  static const std::map<std::string, double> kNanoseconds{
      {"ns", 1},        {"us", 1e3},       {"\xc2\xb5s", 1e3}, {"ms", 1e6},      {"s", 1e9},
      {"sec", 1e9},     {"second", 1e9},   {"seconds", 1e9},   {"m", 60e9},      {"min", 60e9},
      {"minute", 60e9}, {"minutes", 60e9}, {"h", 3600e9},      {"hour", 3600e9}, {"hours", 3600e9},
      {"d", 86400e9},   {"day", 86400e9},  {"days", 86400e9}};
  constexpr double kLongest = 1e17;
  std::string rest = folded(text);
  if (rest.find_first_not_of("0123456789.") == std::string::npos) rest += 's';
  double total = 0;
  while (!rest.empty()) {
    const auto quantity = take_quantity(rest);
    const auto unit = quantity ? kNanoseconds.find(quantity->second) : kNanoseconds.end();
    if (unit != kNanoseconds.end()) total += quantity->first * unit->second;
    if (unit == kNanoseconds.end() || total >= kLongest) {
      throw UsageError(
          fmt::format("'{}' is not a duration; write it as 500ms, 1.5s, 1m30s or 1h", text));
    }
  }
  return std::chrono::nanoseconds(std::llround(total));
}

std::chrono::milliseconds parse_timeout(const std::string& text) {
  const auto timeout = std::chrono::ceil<std::chrono::milliseconds>(parse_duration(text));
  if (timeout.count() == 0) throw UsageError("it must be above 0");
  return timeout;
}

int parse_pid(const std::string& text) {
  constexpr std::string_view kProc = "/proc/";
  std::string plain = folded(text);
  if (plain.starts_with(kProc))
    plain = plain.substr(0, plain.find_last_not_of('/') + 1).erase(0, kProc.size());
  const auto parts = split_number(plain);
  if (!parts || !parts->second.empty() || parts->first == 0 || parts->first > INT32_MAX)
    throw UsageError(fmt::format("'{}' is not a process id", text));
  return static_cast<int>(parts->first);
}

uint64_t parse_count(const std::string& text) {
  const uint64_t count = parse_plain_number(folded(text), text);
  if (count == 0) throw UsageError("it must be at least 1");
  return count;
}

}  // namespace memimg::cli
