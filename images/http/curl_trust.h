#pragma once

#include <openssl/types.h>

#include <memory>
#include <mutex>
#include <vector>

#include "images/http/libcurl.h"

namespace memimg {

// The authorities that a client's connections trust: the system's, in whose place $SSL_CERT_FILE
// and $SSL_CERT_DIR may name others, and some more. libcurl would parse them for each connection;
// this does so once, when the first certificate arrives. Thread-safe.
class TrustStore {
 public:
  // Throws if one of `more_files` holds no certificate.
  explicit TrustStore(const std::vector<std::string>& more_files);

  // It must outlive the handle's connections.
  void attach_to(CURL* handle);

 private:
  static CURLcode prepare(CURL* handle, void* context, void* self) noexcept;
  static int verify(X509_STORE_CTX* chain, void* self) noexcept;

  std::unique_ptr<X509_STORE, void (*)(X509_STORE*)> store_;
  std::string system_file_;
  std::string system_directory_;
  std::once_flag system_loaded_;
};

}  // namespace memimg
