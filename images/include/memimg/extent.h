#pragma once

#include <cstdint>
#include <string_view>

#include <memimg/address.h>
#include <memimg/export.h>

namespace memimg {

enum class ExtentKind : uint8_t {
  kStored = 0,   // The source holds the bytes.
  kZero = 1,     // Known to be zeros.
  kInFile = 2,   // The bytes of a mapped file, which was found and checked.
  kMissing = 3,  // Unknown. Reading fails.
};

// Stored in checkpoints: values are never reused.
enum class MissingReason : uint8_t {
  kNone = 0,
  kNotMapped = 1,
  kDontDump = 2,
  kDevice = 3,
  kUnreadable = 4,
  kGuard = 5,
  kUserfault = 6,
  kPastEndOfFile = 7,
  kFileAbsent = 8,
  kFileChanged = 9,
  kNoAccess = 10,
  kLazy = 11,
  kNotSaved = 12,
  kLeftOut = 13,
  kTruncated = 14,
  kDeduplicated = 15,
  kDamaged = 16,
};

// A word for programs, such as "dont-dump".
MEMIMG_EXPORT std::string_view name(MissingReason reason);
// A phrase that completes "the memory is missing: ...".
MEMIMG_EXPORT std::string_view describe(MissingReason reason);

// A stretch of memory whose bytes all have one origin.
struct Extent {
  Range range;
  ExtentKind kind = ExtentKind::kMissing;
  MissingReason reason = MissingReason::kNone;
};

}  // namespace memimg
