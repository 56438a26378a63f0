// The tables that the benchmark prints.
#pragma once

#include <map>
#include <optional>
#include <ostream>

#include "tools/bench/figure.h"

namespace memimg::bench {

// What a user asks. Each has a table, in this order.
enum class Question { kStopped, kDumpTime, kWatch, kDisk, kMemory, kDebug, kRestore, kRemote };

struct Row {
  std::string name;  // It must stand on its own, as its neighbours depend on what was run.
  std::string unit;
  Figure ours;
  std::string peer;
  Figure theirs;
  std::optional<double> at_most = {};  // The target for ours / theirs.
};

class Report {
 public:
  // `progress` gets each row as it is added.
  explicit Report(std::ostream& progress) : progress_(progress) {}

  void add(Question question, const Row& row);
  // A heading and a table for each question that has rows.
  std::string markdown() const;

 private:
  std::ostream& progress_;
  std::map<Question, std::string> rows_;
};

}  // namespace memimg::bench
