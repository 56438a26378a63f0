#pragma once

#include <stdexcept>
#include <string>

#include <memimg/export.h>

namespace memimg {

enum class ErrorCode {
  kInvalidArgument = 1,
  kNotFound = 2,  // No such process, file or checkpoint.
  kPermission = 3,
  kCorrupt = 4,  // A damaged, truncated or implausible input.
  kUnsupported = 5,
  kMissingMemory = 6,  // The source does not hold the bytes that were asked for.
  kBusy = 7,           // Traced by another program, locked, or not stopping in time.
  kIo = 8,
  kCancelled = 9,
};

// The one exception that the library throws, besides std::bad_alloc. The message names the file or
// address, the cause and the remedy. It may quote untrusted names: escape it for a terminal.
class MEMIMG_EXPORT Error : public std::runtime_error {
 public:
  Error(ErrorCode code, const std::string& message) : std::runtime_error(message), code_(code) {}

  ErrorCode code() const { return code_; }

 private:
  ErrorCode code_;
};

}  // namespace memimg
