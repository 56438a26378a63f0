#pragma once

#include <algorithm>
#include <compare>
#include <cstdint>

namespace memimg {

// A place in another process's memory, or in a file that it maps. Never a pointer of ours.
class Address {
 public:
  constexpr Address() = default;
  constexpr explicit Address(uint64_t value) : value_(value) {}

  constexpr uint64_t value() const { return value_; }

  constexpr Address operator+(uint64_t bytes) const { return Address(value_ + bytes); }
  constexpr Address operator-(uint64_t bytes) const { return Address(value_ - bytes); }
  constexpr uint64_t operator-(Address other) const { return value_ - other.value_; }
  constexpr Address& operator+=(uint64_t bytes) { return *this = *this + bytes; }
  constexpr auto operator<=>(const Address&) const = default;

 private:
  uint64_t value_ = 0;
};

// The addresses from `start` up to, and not including, `end`.
struct Range {
  Address start;
  Address end;

  static constexpr Range of(Address start, uint64_t size) { return {start, start + size}; }
  static constexpr Range everything() { return {Address(0), Address(UINT64_MAX)}; }

  constexpr bool empty() const { return end <= start; }
  constexpr uint64_t size() const { return empty() ? 0 : end - start; }
  constexpr bool contains(Address address) const { return start <= address && address < end; }
  constexpr Range intersect(Range other) const {
    return {std::max(start, other.start), std::min(end, other.end)};
  }
  constexpr bool operator==(const Range&) const = default;
};

}  // namespace memimg
