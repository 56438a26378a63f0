// One request and its answer, with no retries and no redirects.
#pragma once

#include "images/http/http_client.h"

namespace memimg {

// A failure that another try may not meet. It never leaves the outermost retry as this type.
struct PassingFailure : Error {
  enum class Kind { kBroken, kUnreachable, kStalled };

  explicit PassingFailure(const std::string& message, Kind how = Kind::kBroken,
                          std::chrono::seconds asked_pause = {})
      : Error(ErrorCode::kIo, message), kind(how), retry_after(asked_pause) {}

  Kind kind;
  std::chrono::seconds retry_after;
};

// The server answered a TLS greeting with something else.
struct NotTls : Error {
  using Error::Error;
};

// Takes the body of a successful answer.
class Receiver {
 public:
  Receiver() = default;
  Receiver(const Receiver&) = delete;
  Receiver& operator=(const Receiver&) = delete;
  virtual ~Receiver() = default;

  virtual void begin(const HttpResponse& response) = 0;
  // False drops the connection, and the rest of the body with it.
  virtual bool take(Bytes bytes) = 0;
};

struct Exchange {
  std::string method;
  HttpUrl url;
  HttpHeaders headers;
  const Backing* body = nullptr;
  uint64_t body_size = 0;
  Receiver* receiver = nullptr;  // Without one, the body is kept in the response.

  std::string describe() const { return method + " " + url.without_query(); }
};

// Thread-safe.
class Transport {
 public:
  // `settings` must outlive it.
  static std::unique_ptr<Transport> make(const HttpSettings& settings);

  Transport() = default;
  Transport(const Transport&) = delete;
  Transport& operator=(const Transport&) = delete;
  virtual ~Transport() = default;

  // Throws PassingFailure also for a status that asks for another try.
  virtual HttpResponse perform(const Exchange& exchange) = 0;
};

// How long a transfer or a pause goes on before it asks whether it is cancelled.
inline constexpr std::chrono::milliseconds kCancelPeriod{50};

inline void throw_if_cancelled(const HttpSettings& settings) {
  if (settings.is_cancelled && settings.is_cancelled()) fail(ErrorCode::kCancelled, "cancelled");
}

}  // namespace memimg
