#include "images/http/range_receiver.h"

#include "images/util/text.h"

namespace memimg {

RangeReceiver::RangeReceiver(std::string name, Range range, uint64_t size, const ByteSink& sink)
    : name_(std::move(name)),
      next_(range.start.value()),
      end_(range.end.value()),
      size_(size),
      sink_(sink) {}

void RangeReceiver::add_range_to(HttpHeaders& headers) const {
  if (!asks_for_whole_) headers["range"] = fmt::format("bytes={}-{}", next_, end_ - 1);
}

void RangeReceiver::fail_size(std::string_view actual) const {
  fail_corrupt(name_, "it has {} bytes, not {}", actual, size_);
}

void RangeReceiver::begin(const HttpResponse& response) {
  const std::string encoding = lower_case(response.header("content-encoding"));
  const bool is_encoded = !encoding.empty() && encoding != "identity";
  if (response.status == 206 && !is_encoded) return begin_part(response.header("content-range"));
  if (response.status != 200) {
    // A part of a compressed stream cannot be decoded.
    asks_for_whole_ = is_encoded;
    throw PassingFailure(fmt::format("GET {}: the server answered {} with no bytes that we can use",
                                     name_, response.status));
  }
  const auto length = parse_number(response.header("content-length"));
  const bool has_other_size = length && !is_encoded && *length != size_;
  // A proxy's notice says nothing of the blob. No server gives a blob one of these types.
  const std::string type = response.header("content-type");
  if (response.is_web_page() ||
      (has_other_size && (type.starts_with("text/") || type.starts_with("application/json"))))
    throw PassingFailure(fmt::format("GET {}: a proxy answered with text", name_));
  if (has_other_size) fail_size(std::to_string(*length));
  answer_next_ = 0;
  answer_end_ = size_;
}

void RangeReceiver::begin_part(const std::string& content_range) {
  std::string_view rest = between(content_range, "bytes ", "").value_or("");
  const auto first = parse_number(take_until(rest, '-'));
  const auto last = parse_number(take_until(rest, '/'));
  if (const auto total = parse_number(rest); total && *total != size_) fail_size(rest);
  if (!first || !last || *first > next_ || *last < next_ || *last >= size_)
    throw PassingFailure(fmt::format("GET {}: the server sent another range than we asked", name_));
  answer_next_ = *first;
  answer_end_ = *last + 1;
}

bool RangeReceiver::take(Bytes bytes) {
  if (bytes.size() > answer_end_ - answer_next_)
    fail_corrupt(name_, "the server sent more than the {} bytes that it should have", size_);
  const uint64_t start = std::exchange(answer_next_, answer_next_ + bytes.size());
  if (const uint64_t stop = std::min(answer_next_, end_); stop > next_) {
    sink_(bytes.subspan(next_ - start, stop - next_));
    next_ = stop;
  }
  return next_ < end_ || answer_next_ == answer_end_;
}

}  // namespace memimg
