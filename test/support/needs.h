// What a test needs of the machine. Each need is found out without memimg's help, so that a fault
// in memimg's own detection fails a test instead of skipping it.
#pragma once

#include <initializer_list>
#include <string>

// Ends the test, or this section of it, unless the machine has all of them.
#define NEEDS(...)                                      \
  do {                                                  \
    if (!memimg::test::can_test({__VA_ARGS__})) return; \
  } while (false)

// The same for a need that the test has just tried for itself.
#define NEEDS_AS_TRIED(need, worked)                      \
  do {                                                    \
    if (!(worked)) return memimg::test::skip_for((need)); \
  } while (false)

namespace memimg::test {

// `need` is one of the probes in needs.cc, or else the name of a program.
bool machine_has(const std::string& need);

// Says that something is skipped, which ctest shows. If $MEMIMG_TEST_MAY_LACK is set and does not
// list `need`, the test fails.
void skip_for(const std::string& need);

// Whether the machine has all of them. If not, it calls skip_for.
bool can_test(std::initializer_list<std::string> needs);

}  // namespace memimg::test
