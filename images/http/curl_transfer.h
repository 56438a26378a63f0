#pragma once

#include <array>
#include <exception>

#include "images/http/libcurl.h"
#include "images/http/transport.h"

namespace memimg {

// One exchange, on handles that are its own while it lasts. `multi` holds the open connections.
class CurlTransfer {
 public:
  CurlTransfer(CURLM* multi, CURL* handle, const Exchange& exchange, const HttpSettings& settings);
  CurlTransfer(const CurlTransfer&) = delete;
  CurlTransfer& operator=(const CurlTransfer&) = delete;
  // Leaves `handle` with no options set.
  ~CurlTransfer();

  HttpResponse run() &&;

 private:
  using Clock = std::chrono::steady_clock;

  void set_request();
  void add_header(const std::string& line);
  CURLcode await_end();
  [[noreturn]] void throw_for(CURLcode code) const;

  // Each returns what libcurl expects of its callback.
  size_t take_header(MutableBytes bytes);
  size_t take_body(MutableBytes bytes);
  size_t give_body(MutableBytes out);
  // Keeps exceptions from passing through libcurl, and notes the progress.
  template <size_t (CurlTransfer::*kStep)(MutableBytes)>
  static size_t callback(char* data, size_t size, size_t count, void* self) noexcept;

  CURLM* multi_;
  CURL* handle_;
  const Exchange& exchange_;
  const HttpSettings& settings_;
  curl_slist* header_lines_ = nullptr;
  std::array<char, CURL_ERROR_SIZE> detail_{};

  HttpResponse response_;
  uint64_t sent_ = 0;
  size_t header_bytes_ = 0;
  bool has_head_ = false;
  bool has_enough_ = false;
  Clock::time_point last_progress_ = Clock::now();
  std::exception_ptr thrown_;
};

}  // namespace memimg
