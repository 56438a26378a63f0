// In place of ../curl_*.cc, in a build without libcurl.
#include "images/http/transport.h"

namespace memimg {

std::unique_ptr<Transport> Transport::make(const HttpSettings& /*settings*/) {
  fail(ErrorCode::kUnsupported,
       "this memimg has no libcurl, which URLs need; build it with MEMIMG_CURL");
}

}  // namespace memimg
