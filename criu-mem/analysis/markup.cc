#include "criu-mem/analysis/markup.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <cmath>

namespace memimg {

std::string as_text(std::string_view bytes) {
  std::string text;
  for (const char each : bytes) {
    const auto byte = static_cast<unsigned char>(each);
    if (byte < ' ' || byte == 0x7f) {
      text += fmt::format("\\x{:02x}", byte);
    } else if (std::string_view("<>&\"'").find(each) != std::string_view::npos) {
      text += fmt::format("&#{};", byte);
    } else {
      text += each;
    }
  }
  return text;
}

std::string size_text(double bytes) {
  constexpr std::array kUnits{"B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};
  size_t unit = 0;
  for (; std::abs(bytes) >= 1024 && unit + 1 < kUnits.size(); ++unit) bytes /= 1024;
  return fmt::format("{:.{}f} {}", bytes, unit > 0 && std::abs(bytes) < 100 ? 1 : 0, kUnits[unit]);
}

std::string time_text(double seconds) {
  if (seconds == 0) return "0 s";
  if (seconds < 1) return fmt::format("{:.3g} ms", std::min(seconds * 1000, 999.0));
  if (seconds < 120) return fmt::format("{:.3g} s", seconds);
  return seconds < 7200 ? fmt::format("{:.3g} min", seconds / 60)
                        : fmt::format("{:.1f} h", seconds / 3600);
}

double Plot::y(double value, double most) const {
  return bottom() - (most > 0 ? height * std::clamp(value / most, 0.0, 1.0) : 0);
}

std::string Plot::steps(std::span<const double> values, double most) const {
  const auto tenths = [&](size_t index) { return std::round(y(values[index], most) * 10); };
  std::string path = fmt::format("M{:g} {:g}", left, tenths(0) / 10);
  for (size_t i = 1; i < values.size(); ++i) {
    if (tenths(i) == tenths(i - 1)) continue;
    path += fmt::format("H{:.1f}V{:g}", x(static_cast<double>(i), values.size()), tenths(i) / 10);
  }
  return path + fmt::format("H{:g}", left + width);
}

std::string Plot::area(std::span<const double> values, double most) const {
  return steps(values, most) + fmt::format("V{:g}H{:g}Z", bottom(), left);
}

std::string svg_label(double x, double y, std::string_view anchor, std::string_view text) {
  return fmt::format(R"(<text x="{:.0f}" y="{:.0f}" text-anchor="{}">{}</text>)", x, y, anchor,
                     text);
}

}  // namespace memimg
