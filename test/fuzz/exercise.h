// What the fuzzers share.
#pragma once

#include <cstdlib>
#include <string>
#include <string_view>

#include <memimg/snapshot.h>

namespace memimg::fuzz {

// Makes the fuzzer report the input unless `condition` holds.
inline void require(bool condition) {
  if (!condition) std::abort();
}

// Returns false if `work` throws an Error, which is the right answer to bad input.
template <typename Work>
bool allowing_refusal(const Work& work) {
  try {
    work();
    return true;
  } catch (const Error&) {
    return false;
  }
}

// A directory of this process's own, emptied by each call.
std::string fresh_directory();
void write_file(const std::string& path, std::string_view bytes);

// Does with a source what the commands would. Refusals are fine; crashes, hangs and other
// exceptions are what the fuzzer reports.
void exercise(const std::string& source, bool salvage = false);

}  // namespace memimg::fuzz
