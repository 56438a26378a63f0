#include "images/remote/aws_time.h"

#include <fmt/core.h>

#include <chrono>

#include "images/util/text.h"

namespace memimg {
namespace {

// HH:MM:SS in seconds.
std::optional<int64_t> parse_clock(std::string_view text) {
  const auto hours = parse_number<uint8_t>(take_until(text, ':'));
  const auto minutes = parse_number<uint8_t>(take_until(text, ':'));
  const auto seconds = text.empty() ? uint8_t{0} : parse_number<uint8_t>(text);
  if (!hours || !minutes || !seconds) return std::nullopt;
  return (*hours * 60 + *minutes) * 60 + *seconds;
}

std::optional<int64_t> time_from_parts(std::optional<uint16_t> year, std::optional<uint8_t> month,
                                       std::optional<uint8_t> day, std::optional<int64_t> clock) {
  namespace chrono = std::chrono;
  if (!year || !month || !day || !clock) return std::nullopt;
  const chrono::year_month_day date{chrono::year(*year), chrono::month(*month), chrono::day(*day)};
  if (!date.ok()) return std::nullopt;
  return chrono::seconds(chrono::sys_days(date).time_since_epoch()).count() + *clock;
}

}  // namespace

int64_t seconds_now() {
  return std::chrono::system_clock::to_time_t(std::chrono::system_clock::now());
}

std::optional<int64_t> parse_iso_time(std::string_view text) {
  const auto year = parse_number<uint16_t>(take_until(text, '-'));
  const auto month = parse_number<uint8_t>(take_until(text, '-'));
  const auto day = parse_number<uint8_t>(take_until(text, 'T'));
  const auto time =
      time_from_parts(year, month, day, parse_clock(text.substr(0, text.find_first_of(".Z+-"))));
  const size_t sign = text.find_first_of("+-");
  if (!time || sign == std::string_view::npos) return time;
  const std::optional<int64_t> offset = parse_clock(text.substr(sign + 1));
  if (!offset) return std::nullopt;
  return text[sign] == '+' ? *time - *offset : *time + *offset;
}

std::optional<int64_t> parse_http_time(std::string_view text) {
  constexpr std::string_view kMonths = "JanFebMarAprMayJunJulAugSepOctNovDec";
  take_word(text);
  const auto day = parse_number<uint8_t>(take_word(text));
  const size_t month = kMonths.find(take_word(text));
  const auto year = parse_number<uint16_t>(take_word(text));
  if (month == std::string_view::npos) return std::nullopt;
  return time_from_parts(year, month / 3 + 1, day, parse_clock(take_word(text)));
}

std::string compact_time(int64_t time) {
  const auto seconds = static_cast<time_t>(time);
  tm parts{};
  gmtime_r(&seconds, &parts);
  return fmt::format("{:04}{:02}{:02}T{:02}{:02}{:02}Z", parts.tm_year + 1900, parts.tm_mon + 1,
                     parts.tm_mday, parts.tm_hour, parts.tm_min, parts.tm_sec);
}

}  // namespace memimg
