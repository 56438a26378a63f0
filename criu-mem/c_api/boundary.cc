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

void copy_options(const void* given, MutableBytes ours) {
  constexpr size_t kLargest = 4096;  // More than this is a size that was never set.
  const size_t size = *static_cast<const size_t*>(given);
  if (size < sizeof size || size > kLargest) {
    fail(ErrorCode::kInvalidArgument,
         "the size field of the options is {}; set it to the size of their struct", size);
  }
  const Bytes theirs(static_cast<const std::byte*>(given), size);
  const size_t common = std::min(size, ours.size());
  if (!all_zero(theirs.subspan(common))) {
    fail(ErrorCode::kInvalidArgument,
         "the options set a field past the {} bytes that libmemimg {} knows; zero it, or use a "
         "later release",
         ours.size(), version());
  }
  std::memcpy(ours.data(), given, common);
}

constexpr uint32_t kRemoteFlags = MEMIMG_REMOTE_PLAIN_HTTP | MEMIMG_REMOTE_FETCH;

RemoteOptions remote_of(const memimg_remote_options* options) {
  const memimg_remote_options given = read_options(options, kRemoteFlags);
  RemoteOptions how{texts_of(given.identities, given.identity_count),
                    (given.flags & MEMIMG_REMOTE_PLAIN_HTTP) != 0,
                    (given.flags & MEMIMG_REMOTE_FETCH) != 0};
  if (given.timeout_ms != 0) how.timeout = std::chrono::milliseconds(given.timeout_ms);
  return how;
}

std::vector<std::string> recipients_of(const memimg_remote_options* options) {
  const memimg_remote_options given = read_options(options, kRemoteFlags);
  return texts_of(given.recipients, given.recipient_count);
}

std::vector<std::string> texts_of(const char* const* texts, size_t count) {
  std::vector<std::string> all;
  for (size_t i = 0; i < count; ++i) all.emplace_back(required(required(texts)[i]));
  return all;
}

Compression compression_of(uint32_t value) {
  if (value > MEMIMG_GZIP) fail(ErrorCode::kInvalidArgument, "there is no compression {}", value);
  return static_cast<Compression>(value);
}

Range range_of(uint64_t start, uint64_t end) {
  const Range range{Address(start), end == 0 ? Range::everything().end : Address(end)};
  if (range.end < range.start)
    fail(ErrorCode::kInvalidArgument, "the range {}-{} ends before it starts", range.start,
         range.end);
  return range;
}

}  // namespace memimg::c_api

const char* memimg_last_error() { return memimg::c_api::last_error.c_str(); }
