#include <sys/socket.h>
#include <unistd.h>

#include "images/http/curl_transfer.h"
#include "images/http/curl_trust.h"

namespace memimg {
namespace {

// For each direction, while a transfer lasts.
constexpr long kCurlBufferBytes = 128 * kKiB;

curl_socket_t open_private_socket(void* /*data*/, curlsocktype /*purpose*/, curl_sockaddr* to) {
  return socket(to->family, to->socktype | SOCK_CLOEXEC, to->protocol);
}

// What one thread needs for a transfer, with the connections that earlier ones left open.
struct CurlHandles {
  std::unique_ptr<CURLM, CURLMcode (*)(CURLM*)> multi{MEMIMG_LIBCURL(curl_multi_init)(),
                                                      MEMIMG_LIBCURL(curl_multi_cleanup)};
  std::unique_ptr<CURL, void (*)(CURL*)> easy{MEMIMG_LIBCURL(curl_easy_init)(),
                                              MEMIMG_LIBCURL(curl_easy_cleanup)};
  pid_t owner = getpid();
};

class CurlTransport final : public Transport {
 public:
  explicit CurlTransport(const HttpSettings& settings) : settings_(settings) {}

  HttpResponse perform(const Exchange& exchange) override {
    CurlHandles handles = borrow();
    configure(handles.easy.get(), exchange.url);
    // A failure drops the handles, so that the next try does not meet the same connection.
    HttpResponse response =
        CurlTransfer(handles.multi.get(), handles.easy.get(), exchange, settings_).run();
    const std::lock_guard lock(mutex_);
    idle_.push_back(std::move(handles));
    return response;
  }

 private:
  CurlHandles borrow() {
    const std::lock_guard lock(mutex_);
    // After a fork, the parent's connections are not ours to use.
    if (!idle_.empty() && idle_.back().owner == getpid()) {
      CurlHandles handles = std::move(idle_.back());
      idle_.pop_back();
      return handles;
    }
    CurlHandles handles;
    if (!handles.multi || !handles.easy) throw std::bad_alloc();
    return handles;
  }

  void configure(CURL* handle, const HttpUrl& url) {
    set_option(handle, CURLOPT_NOSIGNAL, 1L);
    set_option(handle, CURLOPT_PROTOCOLS_STR, "http,https");
    set_option(handle, CURLOPT_PATH_AS_IS, 1L);
    // Each thread has a connection of its own, so HTTP/2 would only add buffers.
    set_option(handle, CURLOPT_HTTP_VERSION, long{CURL_HTTP_VERSION_1_1});
    set_option(handle, CURLOPT_USERAGENT, "memimg");
    // libcurl still decodes what a server encodes unasked.
    set_option(handle, CURLOPT_ACCEPT_ENCODING, "identity");
    set_option(handle, CURLOPT_BUFFERSIZE, kCurlBufferBytes);
    set_option(handle, CURLOPT_UPLOAD_BUFFERSIZE, kCurlBufferBytes);
    set_option(handle, CURLOPT_OPENSOCKETFUNCTION, open_private_socket);
    set_option(handle, CURLOPT_TCP_KEEPALIVE, 1L);
    set_option(handle, CURLOPT_SUPPRESS_CONNECT_HEADERS, 1L);
    // A cancelled request does not wait for the resolver's thread.
    set_option(handle, CURLOPT_QUICK_EXIT, 1L);
    if (is_loopback(url.host)) set_option(handle, CURLOPT_PROXY, "");
    if (!url.is_secure) return;
    const std::lock_guard lock(mutex_);
    if (!trust_) trust_.emplace(settings_.authorities);
    trust_->attach_to(handle);
  }

  const HttpSettings& settings_;
  std::mutex mutex_;
  std::optional<TrustStore> trust_;
  std::vector<CurlHandles> idle_;
};

}  // namespace

std::unique_ptr<Transport> Transport::make(const HttpSettings& settings) {
  return std::make_unique<CurlTransport>(settings);
}

}  // namespace memimg
