// The results that C callers are given, and free with memimg_free.
#pragma once

#include <memory_resource>
#include <tuple>
#include <type_traits>

#include "criu-mem/c_api/boundary.h"

namespace memimg::c_api {

// Owns one result and all that it points to.
class Arena {
 public:
  // Comes just before a result, so that memimg_free can find the arena.
  struct alignas(std::max_align_t) Header {
    Arena* owner;
  };

  template <typename T>
  const T* copy(const T& value) {
    return new (allocate<T>(1)) T(value);
  }

  // An array of what `convert` makes of each item.
  template <typename Items, typename Convert>
  const auto* array(const Items& items, const Convert& convert) {
    using Value = decltype(convert(*items.begin()));
    Value* const values = allocate<Value>(items.size());
    Value* next = values;
    for (const auto& item : items) new (next++) Value(convert(item));
    return values;
  }

  // The same as an array of pointers, which lets later releases make the items larger.
  template <typename Items, typename Convert>
  const auto* list(const Items& items, const Convert& convert) {
    return array(items, [&](const auto& item) { return copy(convert(item)); });
  }

  const char* text(std::string_view text);
  const char* const* texts(const std::vector<std::string>& texts);
  const memimg_range* const* gaps(const std::vector<Extent>& missing);

 private:
  template <typename T>
  T* allocate(size_t count) {
    static_assert(std::is_trivially_destructible_v<T>);
    return std::pmr::polymorphic_allocator<T>(&memory_).allocate(std::max<size_t>(count, 1));
  }

  std::pmr::monotonic_buffer_resource memory_{std::pmr::new_delete_resource()};
};

inline memimg_range c_range(Range range) {
  return {range.start.value(), range.end.value(), nullptr, nullptr};
}

// Runs a call whose `work` takes an arena and returns the result, and gives that to the caller.
template <typename Result, typename Work>
memimg_status with_result(const Result** result, const Work& work) noexcept {
  struct Owned {
    Arena::Header header;
    Result result;
  };
  return guarded([&] {
    *required(result) = nullptr;
    auto arena = std::make_unique<Arena>();
    const Owned* owned = arena->copy(Owned{{arena.get()}, work(*arena)});
    *result = &owned->result;
    std::ignore = arena.release();
  });
}

}  // namespace memimg::c_api
