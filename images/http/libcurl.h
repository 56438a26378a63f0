// libcurl, which is loaded only when it is needed.
#pragma once

#include <curl/curl.h>

#include "images/util/fail.h"
#include "images/util/shared_library.h"

// One of its functions, or of the OpenSSL that it uses.
#define MEMIMG_LIBCURL(function) MEMIMG_FUNCTION_OF(libcurl(), function)

namespace memimg {

inline const SharedLibrary& libcurl() {
  static const SharedLibrary kLibrary = [] {
    SharedLibrary library("libcurl.so.4");
    // Older ones let OpenSSL write to the socket, which can raise SIGPIPE.
    constexpr unsigned kOldest = CURL_VERSION_BITS(7, 87, 0);
    const auto version = library.find<decltype(curl_version_info)>("curl_version_info");
    if (library.find<decltype(curl_global_init)>("curl_global_init")(CURL_GLOBAL_DEFAULT) != 0 ||
        version(CURLVERSION_NOW)->version_num < kOldest)
      fail(ErrorCode::kUnsupported, "cannot start libcurl 7.87 or later; upgrade it");
    return library;
  }();
  return kLibrary;
}

template <typename Value>
void set_option(CURL* handle, CURLoption option, Value value) {
  const CURLcode code = MEMIMG_LIBCURL(curl_easy_setopt)(handle, option, value);
  if (code == CURLE_OUT_OF_MEMORY) throw std::bad_alloc();
  if (code != CURLE_OK) {
    fail(ErrorCode::kUnsupported, "libcurl refuses its option {}; install one built with OpenSSL",
         static_cast<int>(option));
  }
}

// Zero if libcurl does not know it.
template <typename Value>
Value info_of(CURL* handle, CURLINFO info) {
  Value value{};
  MEMIMG_LIBCURL(curl_easy_getinfo)(handle, info, &value);
  return value;
}

}  // namespace memimg
