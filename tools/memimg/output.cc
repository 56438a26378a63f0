#include "output.h"

#include <fmt/chrono.h>
#include <nlohmann/json.hpp>

#include <array>
#include <charconv>
#include <cmath>
#include <cstdio>
#include <cstring>

#include "interruption.h"

namespace memimg::cli {
namespace {

[[noreturn]] void fail_output() {
  if (errno == EPIPE) throw OutputClosed{};
  throw Error(ErrorCode::kIo, "cannot write the output: " + std::generic_category().message(errno));
}

// The length of the character that `text` begins with, or 0 if a terminal should not get it.
size_t harmless_length(std::string_view text) {
  const auto lead = static_cast<unsigned char>(text[0]);
  if (lead < 0x80) return lead >= ' ' && lead != 0x7f ? 1 : 0;
  const size_t length = std::countl_one(lead);
  if (length < 2 || length > 4 || length > text.size()) return 0;
  uint32_t code = lead & (0x7f >> length);
  for (const unsigned char next : text.substr(1, length - 1)) {
    if ((next & 0xc0) != 0x80) return 0;
    code = code << 6 | (next & 0x3f);
  }
  constexpr std::array<uint32_t, 5> kSmallest{0, 0, 0xa0, 0x800, 0x10000};
  const bool reorders_text =
      (code >= 0x2028 && code <= 0x202e) || (code >= 0x2066 && code <= 0x2069);
  const bool valid =
      code >= kSmallest.at(length) && code <= 0x10ffff && (code < 0xd800 || code > 0xdfff);
  return valid && !reorders_text ? length : 0;
}

}  // namespace

void write_output(std::string_view bytes) {
  if (std::fwrite(bytes.data(), 1, bytes.size(), stdout) != bytes.size()) fail_output();
}

void flush_output() {
  if (std::fflush(stdout) != 0) fail_output();
}

void print_json(const Json& value) {
  print_line("{}", value.dump(-1, ' ', true, Json::error_handler_t::replace));
}

void for_each_piece(const Memory& memory, Range range,
                    const std::function<void(Address, std::string_view)>& visit) {
  constexpr uint64_t kPieceBytes = 1 << 19;
  std::string piece;
  for (Address at = range.start; at < range.end; at += piece.size()) {
    if (stop_signal() != 0) throw Error(ErrorCode::kCancelled, "cancelled");
    piece.resize(std::min(kPieceBytes, range.end - at));
    memory.read(at, std::as_writable_bytes(std::span(piece)));
    visit(at, piece);
  }
}

void print_message(std::string_view text) {
  hide_progress();
  std::fputs(fmt::format("memimg: {}\n", escaped(in_our_words(text))).c_str(), stderr);
}

void print_warnings(const std::vector<std::string>& warnings) {
  for (const std::string& warning : warnings) print_message("warning: " + warning);
}

std::string escaped(std::string_view untrusted) {
  std::string safe;
  while (!untrusted.empty()) {
    const size_t length = harmless_length(untrusted);
    safe += length > 0 ? untrusted.substr(0, length) : "\\x" + hex_digits(untrusted.substr(0, 1));
    untrusted.remove_prefix(std::max<size_t>(length, 1));
  }
  return safe;
}

std::string unescaped(std::string_view text) {
  constexpr size_t kEscapeSize = 4;
  std::string name;
  while (!text.empty()) {
    unsigned char byte = 0;
    const bool is_escape = text.starts_with("\\x") && text.size() >= kEscapeSize &&
                           std::from_chars(&text[2], text.data() + kEscapeSize, byte, 16).ptr ==
                               text.data() + kEscapeSize &&
                           byte != 0;
    name += is_escape ? static_cast<char>(byte) : text[0];
    text.remove_prefix(is_escape ? kEscapeSize : 1);
  }
  return name;
}

std::string printable(std::string_view bytes) {
  std::string text;
  for (const char byte : bytes) text += byte >= ' ' && byte <= '~' ? byte : '.';
  return text;
}

std::string hex_digits(std::string_view bytes) {
  std::string digits;
  constexpr std::string_view kDigits = "0123456789abcdef";
  for (const unsigned char byte : bytes) digits += {kDigits[byte >> 4], kDigits[byte & 15]};
  return digits;
}

std::string hex(Address address) { return fmt::format("{:#x}", address.value()); }

int address_digits(Address first, Address last) {
  constexpr int kUsual = 12;
  constexpr int kAll = 16;
  const std::string low = fmt::format("{:0{}x}", first.value(), kUsual);
  const std::string high = fmt::format("{:0{}x}", last.value(), kUsual);
  const std::string common(low.begin(), std::ranges::mismatch(low, high).in1);
  const bool is_plain =
      common.starts_with('0') || common.find_first_of("abcdef") != std::string::npos;
  return is_plain && low.size() == high.size() ? kUsual : kAll;
}

std::string human_size(uint64_t bytes) {
  constexpr std::array kUnits{"KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};
  if (bytes < 1024) return fmt::format("{} B", bytes);
  const int power = static_cast<int>(std::bit_width(bytes) - 1) / 10;
  return fmt::format("{:.1f} {}", std::ldexp(static_cast<double>(bytes), -10 * power),
                     kUnits.at(power - 1));
}

std::string permissions(const Mapping& mapping) {
  return {mapping.has(Mapping::kRead) ? 'r' : '-', mapping.has(Mapping::kWrite) ? 'w' : '-',
          mapping.has(Mapping::kExecute) ? 'x' : '-', mapping.has(Mapping::kShared) ? 's' : 'p'};
}

std::string label(const Mapping& mapping) {
  return mapping.name.empty() ? fmt::format("[{}]", name(mapping.kind)) : escaped(mapping.name);
}

std::string utc_text(std::chrono::system_clock::time_point time) {
  const auto seconds = std::chrono::floor<std::chrono::seconds>(time);
  return fmt::format("{:%Y-%m-%dT%H:%M:%S}.{:03}Z",
                     fmt::gmtime(std::chrono::system_clock::to_time_t(seconds)),
                     std::chrono::floor<std::chrono::milliseconds>(time - seconds).count());
}

std::string signal_name(int signal) {
  const char* abbreviation = sigabbrev_np(signal);
  return abbreviation == nullptr ? fmt::format("signal {}", signal)
                                 : fmt::format("SIG{}", abbreviation);
}

double milliseconds(std::chrono::nanoseconds duration) {
  return static_cast<double>(
             std::chrono::duration_cast<std::chrono::microseconds>(duration).count()) /
         1000;
}

Json to_json(Range range) { return {{"start", hex(range.start)}, {"end", hex(range.end)}}; }

Json to_json(const Mapping& mapping) {
  Json json = to_json(mapping.range);
  json["size"] = mapping.range.size();
  json["permissions"] = permissions(mapping);
  json["offset"] = mapping.offset;
  json["kind"] = name(mapping.kind);
  json["name"] = mapping.name;
  return json;
}

Json to_json(const std::vector<SystemFact>& facts) {
  Json json = Json::object();
  for (const SystemFact& fact : facts) json[fact.name] = fact.value;
  return json;
}

}  // namespace memimg::cli
