#include <array>

#include <memimg/extent.h>

#include "images/util/fail.h"

namespace memimg {

std::string_view name(MissingReason reason) {
  constexpr std::array kNames{
      "none",      "not-mapped",       "dont-dump",   "device",       "unreadable", "guard",
      "userfault", "past-end-of-file", "file-absent", "file-changed", "no-access",  "lazy",
      "not-saved", "left-out",         "truncated",   "deduplicated", "damaged"};
  const auto index = static_cast<size_t>(reason);
  return index < kNames.size() ? kNames[index] : "unknown";
}

std::string_view describe(MissingReason reason) {
  static const std::string kDontDump =
      fmt::format("it is marked MADV_DONTDUMP ({})", describe(Remedy::kCaptureAll));
  static const std::string kFileAbsent =
      fmt::format("the mapped file was not found ({})", describe(Remedy::kGiveSysroot));
  static const std::string kFileChanged = fmt::format(
      "the mapped file is not the one that was mapped ({})", describe(Remedy::kGiveSysroot));
  switch (reason) {
    case MissingReason::kNone:
      break;
    case MissingReason::kNotMapped:
      return "nothing is mapped there";
    case MissingReason::kDontDump:
      return kDontDump;
    case MissingReason::kDevice:
      return "it belongs to a device or to the kernel";
    case MissingReason::kUnreadable:
      return "the kernel or a server would not let it be read";
    case MissingReason::kGuard:
      return "it is a guard region";
    case MissingReason::kUserfault:
      return "the process's own userfaultfd had not supplied it";
    case MissingReason::kPastEndOfFile:
      return "it lies past the end of the mapped file";
    case MissingReason::kFileAbsent:
      return kFileAbsent;
    case MissingReason::kFileChanged:
      return kFileChanged;
    case MissingReason::kNoAccess:
      return "the process had not touched it, and the object behind it could not be read";
    case MissingReason::kLazy:
      return "CRIU left it to a lazy-pages server";
    case MissingReason::kNotSaved:
      return "the program that wrote the source did not save it";
    case MissingReason::kLeftOut:
      return "it was left out of a slim or filtered copy";
    case MissingReason::kTruncated:
      return "the source is truncated";
    case MissingReason::kDeduplicated:
      return "dedup gave its space back for a newer checkpoint (use that one)";
    case MissingReason::kDamaged:
      return "the checkpoint is damaged there";
  }
  return "the source does not say why";
}

}  // namespace memimg
