// OpenSSL's libcrypto, which is loaded only when it is needed.
#pragma once

#include <openssl/evp.h>

#include <memory>

#include "images/util/fail.h"
#include "images/util/shared_library.h"

// One of its functions.
#define MEMIMG_LIBCRYPTO(function) MEMIMG_FUNCTION_OF(libcrypto(), function)

namespace memimg {

inline const SharedLibrary& libcrypto() {
  static const SharedLibrary kLibrary("libcrypto.so.3");
  return kLibrary;
}

// For calls that fail only if libcrypto lacks memory, or is set up to refuse the algorithm.
inline void require_crypto(bool worked, std::string_view algorithm) {
  if (!worked) fail(ErrorCode::kUnsupported, "libcrypto refuses {}; check its settings", algorithm);
}

}  // namespace memimg
