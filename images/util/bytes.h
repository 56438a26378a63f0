// Views of raw memory, and unaligned access to it: little-endian, unless an order is given.
#pragma once

#include <algorithm>
#include <bit>
#include <concepts>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <span>
#include <string>
#include <string_view>

#include "images/util/fail.h"

namespace memimg {

static_assert(std::endian::native == std::endian::little);

using Bytes = std::span<const std::byte>;
using MutableBytes = std::span<std::byte>;

inline constexpr uint64_t kKiB = 1024;
inline constexpr uint64_t kMiB = 1024 * kKiB;
inline constexpr uint64_t kGiB = 1024 * kMiB;

constexpr uint64_t round_down(uint64_t value, uint64_t unit) { return value - value % unit; }
constexpr uint64_t round_up(uint64_t value, uint64_t unit) {
  return round_down(value + unit - 1, unit);
}

inline Bytes bytes_of(std::string_view text) { return std::as_bytes(std::span(text)); }
inline MutableBytes writable_bytes_of(std::string& text) {
  return std::as_writable_bytes(std::span(text));
}
inline std::string_view text_of(Bytes bytes) {
  return {reinterpret_cast<const char*>(bytes.data()), bytes.size()};
}

// For a system call, or for memory of our own.
inline void* pointer_to(uint64_t address) {
  return std::bit_cast<void*>(static_cast<uintptr_t>(address));
}

template <typename T>
MutableBytes object_bytes(T& object) {
  return std::as_writable_bytes(std::span(&object, 1));
}

// Throws kCorrupt rather than read past the end.
template <typename T>
T load(std::string_view data, uint64_t offset) {
  if (offset > data.size() || data.size() - offset < sizeof(T)) {
    fail(ErrorCode::kCorrupt, "a record of {} bytes is too short for its contents", data.size());
  }
  T value;
  std::memcpy(&value, data.data() + offset, sizeof value);
  return value;
}

// Grows `data` if the value does not fit.
template <typename T>
void store(std::string& data, size_t offset, const T& value) {
  if (data.size() < offset + sizeof value) data.resize(offset + sizeof value);
  std::memcpy(data.data() + offset, &value, sizeof value);
}

template <typename T>
void append(std::string& data, const T& value) {
  store(data, data.size(), value);
}

// Turns integers from our byte order to `order`, or back.
template <std::integral... T>
void reorder(std::endian order, T&... values) {
  if (order != std::endian::native) (std::ranges::reverse(object_bytes(values)), ...);
}

template <std::integral T>
T load(std::string_view data, uint64_t offset, std::endian order) {
  T value = load<T>(data, offset);
  reorder(order, value);
  return value;
}

template <std::integral T>
void store(std::string& data, size_t offset, T value, std::endian order) {
  reorder(order, value);
  store(data, offset, value);
}

template <std::integral T>
void append(std::string& data, T value, std::endian order) {
  store(data, data.size(), value, order);
}

inline bool all_zero(Bytes bytes) {
  return bytes.empty() || (bytes[0] == std::byte{0} &&
                           std::memcmp(bytes.data(), bytes.data() + 1, bytes.size() - 1) == 0);
}

inline std::string_view up_to_nul(std::string_view text) { return text.substr(0, text.find('\0')); }

}  // namespace memimg
