#include "images/http/curl_transfer.h"

#include <system_error>

#include "images/util/pulse.h"
#include "images/util/text.h"

namespace memimg {
namespace {

constexpr size_t kMostAnswerBytes = 16 * kMiB;
constexpr size_t kMostHeaderBytes = 256 * kKiB;

bool asks_for_another_try(int status) {
  return status == 408 || status == 429 || (status / 100 == 5 && status != 501);
}

std::string_view without_blanks(std::string_view text) {
  text.remove_prefix(std::min(text.find_first_not_of(" \t\r\n"), text.size()));
  return text.substr(0, text.find_last_not_of(" \t\r\n") + 1);
}

// After a large upload the socket's buffer must drain, and the server may hash or move all of it.
std::chrono::milliseconds patience_after(uint64_t sent, std::chrono::milliseconds timeout) {
  return sent < kMiB ? timeout : timeout * static_cast<int64_t>(2 + sent / (128 * kMiB));
}

// OpenSSL's words for bytes that are no TLS record.
bool says_not_tls(std::string_view detail) {
  return std::ranges::any_of(
      std::array{"wrong version number", "packet length too long", "record layer failure"},
      [&](const char* words) { return detail.find(words) != std::string_view::npos; });
}

}  // namespace

CurlTransfer::CurlTransfer(CURLM* multi, CURL* handle, const Exchange& exchange,
                           const HttpSettings& settings)
    : multi_(multi), handle_(handle), exchange_(exchange), settings_(settings) {
  response_.url = exchange.url;
}

CurlTransfer::~CurlTransfer() {
  MEMIMG_LIBCURL(curl_multi_remove_handle)(multi_, handle_);
  MEMIMG_LIBCURL(curl_easy_reset)(handle_);
  MEMIMG_LIBCURL(curl_slist_free_all)(header_lines_);
}

HttpResponse CurlTransfer::run() && {
  set_request();
  const CURLcode code = await_end();
  if (thrown_) std::rethrow_exception(thrown_);
  if (has_head_ && asks_for_another_try(response_.status)) {
    throw PassingFailure(
        fmt::format("{}: the server answered {}", exchange_.describe(), response_.status),
        PassingFailure::Kind::kBroken,
        std::chrono::seconds(info_of<curl_off_t>(handle_, CURLINFO_RETRY_AFTER)));
  }
  // A server that refuses an upload may hang up without reading it.
  const bool is_refused = has_head_ && !response_.ok() && sent_ < exchange_.body_size;
  if (code != CURLE_OK && !has_enough_ && !is_refused) throw_for(code);
  if (!has_head_) throw_for(CURLE_GOT_NOTHING);
  return std::move(response_);
}

void CurlTransfer::set_request() {
  set_option(handle_, CURLOPT_URL, exchange_.url.text().c_str());
  set_option(handle_, CURLOPT_CUSTOMREQUEST, exchange_.method.c_str());
  set_option(handle_, CURLOPT_NOBODY, exchange_.method == "HEAD" ? 1L : 0L);
  set_option(handle_, CURLOPT_ERRORBUFFER, detail_.data());
  set_option(handle_, CURLOPT_HEADERFUNCTION, callback<&CurlTransfer::take_header>);
  set_option(handle_, CURLOPT_WRITEFUNCTION, callback<&CurlTransfer::take_body>);
  set_option(handle_, CURLOPT_READFUNCTION, callback<&CurlTransfer::give_body>);
  // libcurl sends a body again if a kept connection turns out to be dead.
  const curl_seek_callback seek = [](void* self, curl_off_t offset, int /*origin*/) {
    static_cast<CurlTransfer*>(self)->sent_ = static_cast<uint64_t>(offset);
    return CURL_SEEKFUNC_OK;
  };
  set_option(handle_, CURLOPT_SEEKFUNCTION, seek);
  for (const auto data :
       {CURLOPT_HEADERDATA, CURLOPT_WRITEDATA, CURLOPT_READDATA, CURLOPT_SEEKDATA})
    set_option(handle_, data, this);
  if (exchange_.body != nullptr || exchange_.method == "PUT" || exchange_.method == "POST") {
    set_option(handle_, CURLOPT_UPLOAD, 1L);
    set_option(handle_, CURLOPT_INFILESIZE_LARGE, static_cast<curl_off_t>(exchange_.body_size));
  }

  add_header("Expect:");
  for (const auto& [name, value] : exchange_.headers) {
    if (value.find_first_of(std::string_view("\r\n\0", 3)) != std::string::npos) {
      fail(ErrorCode::kInvalidArgument, "{}: the header {} would have a line break; remove it",
           exchange_.describe(), name);
    }
    add_header(value.empty() ? name + ";" : fmt::format("{}: {}", name, value));
  }
  set_option(handle_, CURLOPT_HTTPHEADER, header_lines_);
}

void CurlTransfer::add_header(const std::string& line) {
  curl_slist* const longer = MEMIMG_LIBCURL(curl_slist_append)(header_lines_, line.c_str());
  if (longer == nullptr) throw std::bad_alloc();
  header_lines_ = longer;
}

CURLcode CurlTransfer::await_end() {
  if (MEMIMG_LIBCURL(curl_multi_add_handle)(multi_, handle_) != CURLM_OK) return CURLE_FAILED_INIT;
  for (Clock::time_point next_check;;) {
    if (Clock::now() >= next_check) {
      throw_if_cancelled(settings_);
      next_check = Clock::now() + kCancelPeriod;
    }
    int count = 0;
    if (MEMIMG_LIBCURL(curl_multi_perform)(multi_, &count) != CURLM_OK) return CURLE_FAILED_INIT;
    if (const CURLMsg* const end = MEMIMG_LIBCURL(curl_multi_info_read)(multi_, &count))
      return end->data.result;
    if (std::chrono::duration_cast<std::chrono::milliseconds>(Clock::now() - last_progress_) >
        patience_after(sent_, settings_.timeout))
      return CURLE_OPERATION_TIMEDOUT;
    MEMIMG_LIBCURL(curl_multi_poll)(multi_, nullptr, 0, kCancelPeriod.count(), nullptr);
  }
}

// libcurl's own detail is quoted only for TLS: elsewhere it may hold a proxy's password.
void CurlTransfer::throw_for(CURLcode code) const {
  const std::string& host = exchange_.url.host;
  const auto error_number = static_cast<int>(info_of<long>(handle_, CURLINFO_OS_ERRNO));
  std::string cause = MEMIMG_LIBCURL(curl_easy_strerror)(code);
  auto kind = PassingFailure::Kind::kBroken;
  switch (code) {
    case CURLE_PEER_FAILED_VERIFICATION:
      fail(ErrorCode::kPermission,
           "cannot trust {}: {}; check the name, or give its authority in $SSL_CERT_FILE", host,
           detail_.data());
    case CURLE_SSL_CONNECT_ERROR:
      if (says_not_tls(detail_.data())) {
        throw NotTls(ErrorCode::kUnsupported,
                     fmt::format("{} does not speak TLS, and plain HTTP is not safe; {}", host,
                                 describe(Remedy::kAllowPlainHttp)));
      }
      cause = detail_.data();
      break;
    case CURLE_OPERATION_TIMEDOUT:
      cause = fmt::format("no progress for {} ms", settings_.timeout.count());
      kind = PassingFailure::Kind::kStalled;
      break;
    case CURLE_COULDNT_CONNECT:
      if (error_number != 0) cause = std::generic_category().message(error_number);
      kind = PassingFailure::Kind::kUnreachable;
      break;
    default:
      break;
  }
  throw PassingFailure(fmt::format("{}: {}", exchange_.describe(), cause), kind);
}

size_t CurlTransfer::take_header(MutableBytes bytes) {
  header_bytes_ += bytes.size();
  if (header_bytes_ > kMostHeaderBytes) return 0;
  if (has_head_) return bytes.size();  // A trailer.
  std::string_view line = without_blanks(text_of(bytes));
  if (line.starts_with("HTTP/")) {
    response_.headers.clear();
  } else if (!line.empty()) {
    std::string& value = response_.headers[lower_case(std::string(take_until(line, ':')))];
    value.append(value.empty() ? "" : ", ").append(without_blanks(line));
  } else {
    response_.status = static_cast<int>(info_of<long>(handle_, CURLINFO_RESPONSE_CODE));
    has_head_ = response_.status >= 200;
    if (response_.ok() && exchange_.receiver != nullptr) exchange_.receiver->begin(response_);
  }
  return bytes.size();
}

size_t CurlTransfer::take_body(MutableBytes bytes) {
  if (response_.ok() && exchange_.receiver != nullptr) {
    has_enough_ = !exchange_.receiver->take(bytes);
    return has_enough_ ? 0 : bytes.size();
  }
  if (response_.body.size() + bytes.size() > kMostAnswerBytes) {
    fail(ErrorCode::kCorrupt, "{}: the answer is over {} MiB; check the URL", exchange_.describe(),
         kMostAnswerBytes / kMiB);
  }
  response_.body += text_of(bytes);
  return bytes.size();
}

size_t CurlTransfer::give_body(MutableBytes out) {
  const Transfer next{sent_,
                      out.first(std::min<uint64_t>(out.size(), exchange_.body_size - sent_))};
  if (!next.out.empty()) exchange_.body->read({&next, 1});
  sent_ += next.out.size();
  return next.out.size();
}

template <size_t (CurlTransfer::*kStep)(MutableBytes)>
size_t CurlTransfer::callback(char* data, size_t size, size_t count, void* self) noexcept {
  auto& transfer = *static_cast<CurlTransfer*>(self);
  try {
    const size_t done = (transfer.*kStep)(std::as_writable_bytes(std::span(data, size * count)));
    transfer.last_progress_ = Clock::now();
    Pulse::beat();
    return done;
  } catch (...) {
    transfer.thrown_ = std::current_exception();
    return CURL_READFUNC_ABORT;  // To the other callbacks, a wrong count.
  }
}

}  // namespace memimg
