#include "tools/bench/report.h"

#include <fmt/core.h>

#include <array>

namespace memimg::bench {
namespace {

constexpr std::array kHeadings{
    "How long is my service stopped?", "How long does a dump take?",
    "What does `watch` cost?",         "How much disk does it take?",
    "How much memory does it take?",   "How soon can I debug?",
    "How soon does a restore answer?", "What do a registry and a bucket cost?"};
constexpr std::array kVerdicts{"met", "**missed**", "inconclusive"};

}  // namespace

void Report::add(Question question, const Row& row) {
  const Figure ratio = row.ours / row.theirs;
  const std::string line =
      fmt::format("| {} | {} | {}: {} | {} | {} | {} |\n", row.name,
                  format_amount(row.ours, row.unit), row.peer, format_amount(row.theirs, row.unit),
                  format_ratio(ratio), row.at_most ? format_ratio(*row.at_most) : "",
                  row.at_most ? kVerdicts.at(static_cast<size_t>(judge(ratio, *row.at_most))) : "");
  rows_[question] += line;
  progress_ << line << std::flush;
}

std::string Report::markdown() const {
  std::string text;
  for (const auto& [question, rows] : rows_) {
    text += fmt::format(
        "\n## {}\n\n"
        "| Figure | memimg | Against | Ratio | Target | Verdict |\n|---|---|---|---|---|---|\n{}",
        kHeadings.at(static_cast<size_t>(question)), rows);
  }
  return text;
}

}  // namespace memimg::bench
