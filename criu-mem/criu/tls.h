#pragma once

#include <memory>

#include <memimg/restore.h>

#include "criu-mem/criu/connection.h"

struct ssl_ctx_st;

namespace memimg {

// The server's side of CRIU's TLS, in which each side shows the other a certificate.
class TlsServer {
 public:
  // Throws if a file is wrong, or if this build or machine has no OpenSSL.
  explicit TlsServer(const TlsOptions& options);

  // Throws kPermission unless the peer soon shows a certificate that the authority has signed.
  std::unique_ptr<Connection> accept(File socket, const Progress& progress) const;

 private:
  std::shared_ptr<ssl_ctx_st> context_;
};

}  // namespace memimg
