#pragma once

#include <fmt/core.h>

#include <cerrno>
#include <string>
#include <utility>

#include <memimg/address.h>
#include <memimg/error.h>
#include <memimg/remedy.h>

template <>
struct fmt::formatter<memimg::Address> {
  static constexpr auto parse(format_parse_context& context) { return context.begin(); }
  static auto format(memimg::Address address, format_context& context) {
    // Not format_to, whose symbol in a libfmt built by GCC is not the one that Clang 14 asks for.
    auto out = context.out();
    for (const char digit : fmt::format("{:#x}", address.value())) *out++ = digit;
    return out;
  }
};

namespace memimg {

// A server could not be reached, or would not serve us. Unlike other failures of a read, it says
// nothing about the data, so it is never taken for damage.
class Unreachable : public Error {
 public:
  explicit Unreachable(const Error& cause) : Error(cause) {}
};

// Of what a request to a server threw: whether that says that something is damaged or gone.
inline bool is_about_data(const Error& error) {
  return error.code() == ErrorCode::kCorrupt || error.code() == ErrorCode::kNotFound;
}

template <typename... Args>
[[noreturn]] void fail(ErrorCode code, fmt::format_string<Args...> format, Args&&... args) {
  throw Error(code, fmt::format(format, std::forward<Args>(args)...));
}

// "ACTION: CAUSE[; REMEDY]", with the code that suits `error_number`.
Error system_error(int error_number, const std::string& action);

template <typename... Args>
[[noreturn]] void fail_errno(fmt::format_string<Args...> format, Args&&... args) {
  const int error_number = errno;
  throw system_error(error_number, fmt::format(format, std::forward<Args>(args)...));
}

template <typename... Args>
[[noreturn]] void fail_corrupt(const std::string& path, fmt::format_string<Args...> format,
                               Args&&... args) {
  fail(ErrorCode::kCorrupt, "{} is damaged: {}; use another copy of it", path,
       fmt::format(format, std::forward<Args>(args)...));
}

}  // namespace memimg
