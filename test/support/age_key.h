#pragma once

#include "test/support/harness.h"

namespace memimg::test {

// A new key from `age-keygen`. A test NEEDS("age") first.
struct AgeKey {
  Scratch folder;
  std::string path = folder / "key.txt";
  std::string recipient = matches(shell(R"(age-keygen -o "$1" 2>&1)", {path}), "(age1\\w+)").at(0);
};

}  // namespace memimg::test
