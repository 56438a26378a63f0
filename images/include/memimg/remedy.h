#pragma once

#include <string_view>

#include <memimg/export.h>

namespace memimg {

// The remedies in errors and warnings that depend on how a caller reaches the library. A program
// with names of its own for these, such as flags, can put its words in place of describe()'s.
enum class Remedy {
  kCaptureAll,
  kGiveSysroot,
  kRaiseTimeout,
  kAllowPartial,
  kSalvage,
  kSelectLess,
  kChooseProcess,
  kListContents,
  kListMappings,
  kOnlyRead,
  kFlatten,
  kNameCriu,
  kDumpRestorable,
  kSecureServer,
  kGiveImage,
  kGiveIdentity,
  kEncrypt,
  kAllowPlainHttp,
  kAllowFetch,
  kListRemote,
  kRecord,
  kRaiseNetworkTimeout,
};

// The exact phrase that messages have for it.
MEMIMG_EXPORT std::string_view describe(Remedy remedy);

}  // namespace memimg
