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

// Why a source has no bytes for some memory. Stored in checkpoints: values are never reused.
enum class MissingReason : uint8_t {
  kNone = 0,       // It is not missing.
  kNotMapped = 1,  // The process had nothing at that address.
  kDontDump = 2,   // It is marked MADV_DONTDUMP, and CaptureOptions::all was not set.
  kDevice = 3,     // A device's or the kernel's own, such as [vvar]. Reading it could have effects.
  kUnreadable = 4,     // The kernel refused the read, or a server was out of reach.
  kGuard = 5,          // A guard region, which faults when it is touched.
  kUserfault = 6,      // The process's own userfaultfd had yet to supply it.
  kPastEndOfFile = 7,  // The mapping is longer than its file.
  kFileAbsent = 8,     // It is left to a file that was not found. A sysroot may have it.
  kFileChanged = 9,    // It is left to a file, and the one that was found is another.
  kNoAccess = 10,   // The process had not touched it, and we could not open the object behind it.
  kLazy = 11,       // CRIU left it to a lazy-pages server.
  kNotSaved = 12,   // Whoever wrote the source did not save it, and no file can stand in.
  kLeftOut = 13,    // A slim copy or a filter chose to do without it.
  kTruncated = 14,  // The core ends before it.
  kDeduplicated = 15,  // dedup() took it, as a newer checkpoint did not need it.
  kDamaged = 16,       // It failed its check, and OpenOptions::salvage was set.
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
