#include "criu-mem/criu/tls.h"

#if MEMIMG_TLS

#include <openssl/err.h>
#include <openssl/ssl.h>
#include <openssl/x509v3.h>
#include <pthread.h>

#include <csignal>

#include "images/util/parallel.h"
#include "images/util/shared_library.h"
#include "images/util/socket.h"

// One of OpenSSL's functions, looked up at its first use.
#define MEMIMG_SSL(function)                                                  \
  [] {                                                                        \
    static auto* const kFound = libssl().find<decltype(function)>(#function); \
    return kFound;                                                            \
  }()

namespace memimg {
namespace {

const SharedLibrary& libssl() {
  static const SharedLibrary kLibrary(fmt::format("libssl.so.{}", OPENSSL_SHLIB_VERSION));
  return kLibrary;
}

// The first is the cause, and the rest only follow from it.
std::string take_ssl_errors() {
  const char* const reason = MEMIMG_SSL(ERR_reason_error_string)(MEMIMG_SSL(ERR_get_error)());
  MEMIMG_SSL(ERR_clear_error)();
  return reason == nullptr ? "the connection ended" : reason;
}

// OpenSSL writes with write(2), which raises SIGPIPE if the peer has gone.
class ScopedNoSigpipe {
 public:
  ScopedNoSigpipe() {
    sigemptyset(&sigpipe_);
    sigaddset(&sigpipe_, SIGPIPE);
    pthread_sigmask(SIG_BLOCK, &sigpipe_, &before_);
  }
  ScopedNoSigpipe(const ScopedNoSigpipe&) = delete;
  ScopedNoSigpipe& operator=(const ScopedNoSigpipe&) = delete;
  ~ScopedNoSigpipe() {
    const timespec at_once{};
    sigtimedwait(&sigpipe_, nullptr, &at_once);
    pthread_sigmask(SIG_SETMASK, &before_, nullptr);
  }

 private:
  sigset_t sigpipe_{};
  sigset_t before_{};
};

class TlsConnection final : public Connection {
 public:
  TlsConnection(SSL_CTX* context, File socket, Progress progress)
      : socket_(std::move(socket)),
        progress_(std::move(progress)),
        session_(MEMIMG_SSL(SSL_new)(context), MEMIMG_SSL(SSL_free)) {
    if (!session_ || MEMIMG_SSL(SSL_set_fd)(session_.get(), socket_.descriptor()) != 1)
      throw std::bad_alloc();
    // A stranger must not keep CRIU waiting.
    const auto deadline = Clock::now() + std::chrono::seconds(10);
    if (finish([&] { return MEMIMG_SSL(SSL_accept)(session_.get()); }, deadline) == 0)
      fail(ErrorCode::kPermission, "a peer was refused: {}", take_ssl_errors());
  }

  // CRIU waits for this after its last request.
  ~TlsConnection() override { shut_down_(session_.get()); }

  bool write(Bytes bytes) override {
    const auto size = static_cast<int>(bytes.size());
    return finish([&] { return MEMIMG_SSL(SSL_write)(session_.get(), bytes.data(), size); }) > 0;
  }

 private:
  using Clock = std::chrono::steady_clock;

  size_t read_some(MutableBytes out) override {
    const auto size = static_cast<int>(std::min<uint64_t>(out.size(), kMiB));
    return finish([&] { return MEMIMG_SSL(SSL_read)(session_.get(), out.data(), size); });
  }

  // Repeats a call while it would block. Returns 0 if it fails.
  template <typename Call>
  size_t finish(const Call& call, Clock::time_point deadline = Clock::time_point::max()) {
    for (;;) {
      const int result = call();
      if (result > 0) return result;
      const int error = MEMIMG_SSL(SSL_get_error)(session_.get(), result);
      if ((error != SSL_ERROR_WANT_READ && error != SSL_ERROR_WANT_WRITE) ||
          Clock::now() > deadline)
        return 0;
      if (!await_input({socket_.descriptor()})) check_cancelled(progress_);
    }
  }

  const ScopedNoSigpipe no_sigpipe_;
  File socket_;
  Progress progress_;
  std::unique_ptr<SSL, void (*)(SSL*)> session_;
  int (*shut_down_)(SSL*) = MEMIMG_SSL(SSL_shutdown);
};

}  // namespace

TlsServer::TlsServer(const TlsOptions& options)
    : context_(MEMIMG_SSL(SSL_CTX_new)(MEMIMG_SSL(TLS_server_method)()), MEMIMG_SSL(SSL_CTX_free)) {
  SSL_CTX* const context = context_.get();
  if (context == nullptr) throw std::bad_alloc();
  const auto load = [](const std::string& path, const auto& call) {
    File::open_regular(path);  // For a plain message if it is not there.
    if (call(path.c_str()) != 1)
      fail(ErrorCode::kInvalidArgument, "cannot use {} for TLS: {}", path, take_ssl_errors());
  };
  const auto trust = [&](const char* path) {
    return MEMIMG_SSL(SSL_CTX_load_verify_locations)(context, path, nullptr);
  };
  load(options.certificate, [&](const char* path) {
    return MEMIMG_SSL(SSL_CTX_use_certificate_chain_file)(context, path);
  });
  load(options.key, [&](const char* path) {
    return MEMIMG_SSL(SSL_CTX_use_PrivateKey_file)(context, path, SSL_FILETYPE_PEM) == 1
               ? MEMIMG_SSL(SSL_CTX_check_private_key)(context)
               : 0;
  });
  load(options.authority, trust);
  if (const std::string usual = "/etc/pki/CA/cacrl.pem";
      !options.revoked.empty() || status_of(usual)) {
    load(options.revoked.empty() ? usual : options.revoked, trust);
    MEMIMG_SSL(X509_STORE_set_flags)
    (MEMIMG_SSL(SSL_CTX_get_cert_store)(context), X509_V_FLAG_CRL_CHECK);
  }
  MEMIMG_SSL(SSL_CTX_set_verify)
  (context, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, nullptr);
  // A host has one certificate for both directions, and CRIU does not ask what it is for.
  MEMIMG_SSL(SSL_CTX_set_purpose)(context, X509_PURPOSE_ANY);
  // CRIU takes a ticket that comes before a reply for a failure to read the reply.
  MEMIMG_SSL(SSL_CTX_set_num_tickets)(context, 0);
}

std::unique_ptr<Connection> TlsServer::accept(File socket, const Progress& progress) const {
  return std::make_unique<TlsConnection>(context_.get(), std::move(socket), progress);
}

}  // namespace memimg

#else

namespace memimg {
namespace {

[[noreturn]] void fail_without_tls() {
  fail(ErrorCode::kUnsupported, "this memimg has no TLS; build it with MEMIMG_TLS");
}

}  // namespace

TlsServer::TlsServer(const TlsOptions& /*options*/) { fail_without_tls(); }

std::unique_ptr<Connection> TlsServer::accept(File /*socket*/, const Progress& /*progress*/) const {
  fail_without_tls();
}

}  // namespace memimg

#endif
