// Pieces of HTML and SVG.
#pragma once

#include <span>
#include <string>

namespace memimg {

// Untrusted bytes as text, for an element or a quoted attribute.
std::string as_text(std::string_view bytes);
// Such as "1.5 MiB".
std::string size_text(double bytes);
// Such as "2.5 ms" or "3 min".
std::string time_text(double seconds);

// The place of a chart inside its SVG.
struct Plot {
  double left = 0;
  double top = 0;
  double width = 0;
  double height = 0;

  double bottom() const { return top + height; }
  // The left edge of item `index` of `count`.
  double x(double index, size_t count) const {
    return left + width * index / static_cast<double>(count);
  }
  // Values above `most` are cut off.
  double y(double value, double most) const;

  // The `d` of a line with a step for each value; and of the area under it.
  std::string steps(std::span<const double> values, double most) const;
  std::string area(std::span<const double> values, double most) const;
};

// `anchor` is "start", "middle" or "end". `text` is markup.
std::string svg_label(double x, double y, std::string_view anchor, std::string_view text);

}  // namespace memimg
