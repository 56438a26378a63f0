// What every fuzzer does with a source that opens: the same as the commands would.
#pragma once

#include <string>
#include <string_view>

#include <memimg/snapshot.h>

namespace memimg::fuzz {

// A directory of this process's own, emptied by each call.
std::string fresh_directory();
void write_file(const std::string& path, std::string_view bytes);

// Refusals are fine; crashes, hangs and other exceptions are what the fuzzer reports.
void exercise(const std::string& source, bool salvage = false);

}  // namespace memimg::fuzz
