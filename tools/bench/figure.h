// A measured quantity with its spread, and how it stands against a target.
#pragma once

#include <string>
#include <vector>

namespace memimg::bench {

// One value for each round, or a single one for what is measured once. Arithmetic goes round by
// round, so that a ratio compares contenders that met the same noise. A single value goes with
// every round.
class Figure {
 public:
  Figure() = default;
  Figure(double once) : values_{once} {}  // NOLINT(google-explicit-constructor)

  void add(double value) { values_.push_back(value); }

  bool has_spread() const { return values_.size() > 1; }
  double median() const;
  double lowest() const;
  double highest() const;

  friend Figure operator+(const Figure& left, const Figure& right);
  friend Figure operator*(const Figure& left, const Figure& right);
  friend Figure operator/(const Figure& left, const Figure& right);

 private:
  static Figure combine(const Figure& left, const Figure& right,
                        double (*operation)(double, double));

  std::vector<double> values_;
};

enum class Verdict { kMet, kMissed, kInconclusive };

// Met or missed only if every round agrees.
Verdict judge(const Figure& ratio, double at_most);

// As "262 ms (250 to 301)": the median, then the lowest and the highest.
std::string format_amount(const Figure& figure, const std::string& unit);
// As "0.59 (0.51 to 0.70)", or below a tenth as "1/133 (1/150 to 1/120)".
std::string format_ratio(const Figure& ratio);

}  // namespace memimg::bench
