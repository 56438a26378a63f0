#include "images/http/curl_trust.h"

#include <openssl/err.h>
#include <openssl/ssl.h>

namespace memimg {
namespace {

std::string trusted_place(const char* variable, CURLINFO built_in) {
  const char* const named = secure_getenv(variable);
  if (named != nullptr && *named != '\0') return named;
  CURL* const fresh = MEMIMG_LIBCURL(curl_easy_init)();
  const char* const place = info_of<const char*>(fresh, built_in);  // A constant of libcurl's.
  MEMIMG_LIBCURL(curl_easy_cleanup)(fresh);
  return place != nullptr ? place : "";
}

}  // namespace

TrustStore::TrustStore(const std::vector<std::string>& more_files)
    : store_(MEMIMG_LIBCURL(X509_STORE_new)(), MEMIMG_LIBCURL(X509_STORE_free)),
      system_file_(trusted_place("SSL_CERT_FILE", CURLINFO_CAINFO)),
      system_directory_(trusted_place("SSL_CERT_DIR", CURLINFO_CAPATH)) {
  if (!store_) throw std::bad_alloc();
  // As in libcurl and Go, what is trusted need not be a root.
  MEMIMG_LIBCURL(X509_STORE_set_flags)(store_.get(), X509_V_FLAG_PARTIAL_CHAIN);
  for (const std::string& path : more_files) {
    if (MEMIMG_LIBCURL(X509_STORE_load_file)(store_.get(), path.c_str()) == 1) continue;
    MEMIMG_LIBCURL(ERR_clear_error)();
    fail(ErrorCode::kInvalidArgument, "cannot read a PEM certificate from {}; mend or remove it",
         path);
  }
}

void TrustStore::attach_to(CURL* handle) {
  set_option(handle, CURLOPT_CAINFO, nullptr);
  set_option(handle, CURLOPT_CAPATH, nullptr);
  set_option(handle, CURLOPT_SSL_CTX_FUNCTION, prepare);
  set_option(handle, CURLOPT_SSL_CTX_DATA, this);
}

CURLcode TrustStore::prepare(CURL* /*handle*/, void* context, void* self) noexcept {
  auto* const tls = static_cast<SSL_CTX*>(context);
  MEMIMG_LIBCURL(SSL_CTX_set1_cert_store)(tls, static_cast<TrustStore*>(self)->store_.get());
  MEMIMG_LIBCURL(SSL_CTX_set_cert_verify_callback)(tls, verify, self);
  return CURLE_OK;
}

int TrustStore::verify(X509_STORE_CTX* chain, void* self) noexcept {
  auto& trust = *static_cast<TrustStore*>(self);
  std::call_once(trust.system_loaded_, [&] {
    // Either may be absent, and then vouches for nobody.
    MEMIMG_LIBCURL(X509_STORE_load_file)(trust.store_.get(), trust.system_file_.c_str());
    MEMIMG_LIBCURL(X509_STORE_load_path)(trust.store_.get(), trust.system_directory_.c_str());
    MEMIMG_LIBCURL(ERR_clear_error)();
  });
  return MEMIMG_LIBCURL(X509_verify_cert)(chain) == 1 ? 1 : 0;
}

}  // namespace memimg
