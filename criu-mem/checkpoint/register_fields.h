// Between bytes of a register set, and the kinds of field that CRIU keeps them in.
#pragma once

#include <google/protobuf/repeated_field.h>

#include <vector>

#include "images/util/bytes.h"

namespace memimg {

// Fills `values` with `size` bytes of `set` from `offset`. What the set lacks is zeros.
template <typename T>
void split_into(std::string_view set, size_t offset, size_t size,
                google::protobuf::RepeatedField<T>* values,
                std::endian order = std::endian::little) {
  for (size_t at = offset; at < offset + size; at += sizeof(T))
    values->Add(at + sizeof(T) <= set.size() ? load<T>(set, at, order) : 0);
}

// Exactly `size` bytes, however many values there are.
template <typename T>
std::string joined(const google::protobuf::RepeatedField<T>& values, size_t size,
                   std::endian order = std::endian::little) {
  std::string bytes;
  for (const T value : values) append(bytes, value, order);
  bytes.resize(size);
  return bytes;
}

// Of a message in which field n is the varint for slot n-1.
std::vector<uint64_t> parse_slots(const std::string& message, size_t count);
std::string serialize_slots(const std::vector<uint64_t>& slots);

}  // namespace memimg
