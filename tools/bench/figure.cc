#include "tools/bench/figure.h"

#include <fmt/core.h>

#include <algorithm>
#include <stdexcept>

namespace memimg::bench {
namespace {

std::string amount_text(double value) {
  return fmt::format("{:.{}f}", value, value < 1 ? 3 : value < 100 ? 1 : 0);
}

std::string ratio_text(double value) {
  return value > 0 && value < 0.1 ? fmt::format("1/{:.0f}", 1 / value)
                                  : fmt::format("{:.2f}", value);
}

std::string spread_text(const Figure& figure, std::string (*text)(double)) {
  if (!figure.has_spread()) return "";
  return fmt::format(" ({} to {})", text(figure.lowest()), text(figure.highest()));
}

}  // namespace

double Figure::median() const {
  std::vector<double> sorted = values_;
  std::ranges::sort(sorted);
  return (sorted.at((sorted.size() - 1) / 2) + sorted.at(sorted.size() / 2)) / 2;
}

double Figure::lowest() const { return std::ranges::min(values_); }
double Figure::highest() const { return std::ranges::max(values_); }

Figure Figure::combine(const Figure& left, const Figure& right,
                       double (*operation)(double, double)) {
  if (left.has_spread() && right.has_spread() && left.values_.size() != right.values_.size())
    throw std::logic_error("two figures are not from the same rounds");
  Figure result;
  for (size_t round = 0; round < std::max(left.values_.size(), right.values_.size()); ++round) {
    result.add(operation(left.values_.at(left.has_spread() ? round : 0),
                         right.values_.at(right.has_spread() ? round : 0)));
  }
  return result;
}

Figure operator+(const Figure& left, const Figure& right) {
  return Figure::combine(left, right, [](double a, double b) { return a + b; });
}

Figure operator*(const Figure& left, const Figure& right) {
  return Figure::combine(left, right, [](double a, double b) { return a * b; });
}

Figure operator/(const Figure& left, const Figure& right) {
  return Figure::combine(left, right, [](double a, double b) { return a / b; });
}

Verdict judge(const Figure& ratio, double at_most) {
  if (ratio.highest() <= at_most) return Verdict::kMet;
  return ratio.lowest() <= at_most ? Verdict::kInconclusive : Verdict::kMissed;
}

std::string format_amount(const Figure& figure, const std::string& unit) {
  return amount_text(figure.median()) + " " + unit + spread_text(figure, amount_text);
}

std::string format_ratio(const Figure& ratio) {
  return ratio_text(ratio.median()) + spread_text(ratio, ratio_text);
}

}  // namespace memimg::bench
