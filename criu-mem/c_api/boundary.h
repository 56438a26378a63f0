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

// Copies the caller's options, which begin with their size, over the zeros in `ours`.
void copy_options(const void* given, MutableBytes ours);

// Fields that the caller's release did not have are zero. Those that ours lacks must be zero.
template <typename Options>
Options read_options(const Options* given, uint32_t known_flags = 0) {
  Options options{};
  if (given != nullptr) copy_options(given, object_bytes(options));
  if constexpr (requires { options.flags; }) {
    if (const uint64_t unknown = options.flags & ~uint64_t{known_flags}) {
      fail(ErrorCode::kInvalidArgument,
           "this call does not know the flags {:#x}; leave them out, or use a later libmemimg",
           unknown);
    }
  }
  return options;
}

template <typename Options>
Progress progress_of(const Options& options) {
  if (options.progress == nullptr) return {};
  return [options](uint64_t done, uint64_t total) {
    return options.progress(options.context, done, total) != 0;
  };
}

RemoteOptions remote_of(const memimg_remote_options* options);
std::vector<std::string> recipients_of(const memimg_remote_options* options);
std::vector<std::string> texts_of(const char* const* texts, size_t count);

Compression compression_of(uint32_t value);

// An `end` of 0 is the top of memory.
Range range_of(uint64_t start, uint64_t end);

}  // namespace memimg::c_api
