#pragma once

#include "images/http/transport.h"

namespace memimg {

// Puts one range of something together from as many answers as that takes.
class RangeReceiver final : public Receiver {
 public:
  // `name` is for messages, and `size` is that of the whole.
  RangeReceiver(std::string name, Range range, uint64_t size, const ByteSink& sink);

  uint64_t lacking() const { return end_ - next_; }
  // Asks for what is lacking.
  void add_range_to(HttpHeaders& headers) const;
  [[noreturn]] void fail_size(std::string_view actual) const;

  void begin(const HttpResponse& response) override;
  bool take(Bytes bytes) override;

 private:
  void begin_part(const std::string& content_range);

  std::string name_;
  uint64_t next_;
  uint64_t end_;
  uint64_t size_;
  const ByteSink& sink_;
  bool asks_for_whole_ = false;

  // What is still to come of the present answer.
  uint64_t answer_next_ = 0;
  uint64_t answer_end_ = 0;
};

}  // namespace memimg
