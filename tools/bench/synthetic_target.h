#pragma once

#include "tools/bench/target.h"

namespace memimg::bench {

// A running bench_synthetic.
class Synthetic : public ChangingTarget {
 public:
  struct Shape {
    uint64_t mib;
    uint64_t touched_pages = 0;  // 0: all of them. A sparse target has no probe thread.
    int forks = 0;
    Words traits = {};  // As synthetic.cc lists them.
  };
  explicit Synthetic(const Shape& shape);

  void change(double share) override;
  // Has it read this share of its pages, and waits for its answer. It may have been restored.
  void read(double share) const;

 private:
  uint64_t pages_;
};

}  // namespace memimg::bench
