// What every C function does at its edge: it checks the arguments, and turns exceptions into codes.
#pragma once

#include <memimg/memimg.h>
#include <memimg/snapshot.h>

#include "images/util/bytes.h"

namespace memimg::c_api {

// The status for the exception that is being handled, whose message becomes the last error.
memimg_status record_exception() noexcept;

template <typename Work>
memimg_status guarded(const Work& work) noexcept {
  try {
    work();
    return MEMIMG_OK;
  } catch (...) {
    return record_exception();
  }
}

template <typename T>
T* required(T* pointer) {
  if (pointer == nullptr) fail(ErrorCode::kInvalidArgument, "an argument is NULL");
  return pointer;
}

inline MutableBytes required_bytes(void* data, size_t size) {
  return {static_cast<std::byte*>(required(data)), size};
}

// Fields that the caller's release did not have are zero.
template <typename Options>
Options read_options(const Options* given) {
  Options options{};
  if (given == nullptr) return options;
  if (given->size == 0)
    fail(ErrorCode::kInvalidArgument, "the size field of the options is not set");
  std::memcpy(&options, given, std::min(given->size, sizeof options));
  return options;
}

template <typename Options>
Progress progress_of(const Options& options) {
  if (options.progress == nullptr) return {};
  return [options](uint64_t done, uint64_t total) {
    return options.progress(options.context, done, total) != 0;
  };
}

Compression compression_of(uint32_t value);

}  // namespace memimg::c_api
