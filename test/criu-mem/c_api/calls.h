// Calling the C interface from tests.
#pragma once

#include <memimg/memimg.h>

#include "test/support/recording.h"

namespace memimg::test {

template <typename Options>
Options default_options(uint32_t flags = 0) {
  Options options{};
  options.size = sizeof options;
  if constexpr (requires { options.flags; }) options.flags = flags;
  return options;
}

inline void require_ok(memimg_status status) {
  INFO(memimg_last_error());
  REQUIRE(status == MEMIMG_OK);
}

// Calls a function that ends in a result argument, requires success, and owns the result.
template <typename Result, typename... Parameters, typename... Args>
auto result_of(memimg_status (*function)(Parameters...), Args... arguments) {
  const Result* result = nullptr;
  require_ok(function(arguments..., &result));
  return std::unique_ptr<const Result, decltype(&memimg_free)>(result, memimg_free);
}

using Handle = std::unique_ptr<memimg_snapshot, decltype(&memimg_close)>;

inline Handle open_handle(const std::string& source, const memimg_open_options* options = nullptr) {
  memimg_snapshot* snapshot = nullptr;
  require_ok(memimg_open(source.c_str(), options, &snapshot));
  return {snapshot, memimg_close};
}

template <typename Item>
Range range_in(const Item* item) {
  return {Address(item->start), Address(item->end)};
}

// The word for why exactly `range` is in the list, or "not listed".
inline std::string reason_for(Range range, const memimg_range* const* list, size_t count) {
  for (const memimg_range* item : std::span(list, count)) {
    if (range_in(item) == range) return item->reason_name;
  }
  return "not listed";
}

// The bytes, or the message of the failure.
inline std::string read_through(const Handle& snapshot, Range range) {
  std::string bytes(range.size(), '?');
  const memimg_status status =
      memimg_read(snapshot.get(), 0, range.start.value(), bytes.data(), bytes.size());
  return status == MEMIMG_OK ? bytes : memimg_last_error();
}

// Changes the stored copy of a page that is in a plain checkpoint once.
inline void damage_page(const std::string& directory, const std::string& page) {
  const std::string path = directory + "/pages-1.img";
  const size_t offset = read_file(path).find(page);
  REQUIRE(offset != std::string::npos);
  File::open(path, O_WRONLY).write_at(offset, bytes_of("damage"));
}

}  // namespace memimg::test
