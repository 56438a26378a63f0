#include "criu-mem/c_api/boundary.h"

#include <memimg/host.h>

namespace memimg::c_api {
namespace {

thread_local std::string last_error;

void set_last_error(const char* message) noexcept {
  try {
    last_error = message;
  } catch (const std::bad_alloc&) {
    last_error = "out of memory";  // Short enough to need no allocation.
  }
}

}  // namespace

memimg_status record_exception() noexcept {
  try {
    throw;
  } catch (const Error& error) {
    set_last_error(error.what());
    return static_cast<memimg_status>(error.code());
  } catch (const std::exception& error) {
    set_last_error(error.what());
  } catch (...) {
    set_last_error("a callback threw an exception");
  }
  return MEMIMG_IO;
}

Compression compression_of(uint32_t value) {
  if (value > MEMIMG_GZIP) fail(ErrorCode::kInvalidArgument, "there is no compression {}", value);
  return static_cast<Compression>(value);
}

}  // namespace memimg::c_api

const char* memimg_last_error() { return memimg::c_api::last_error.c_str(); }
