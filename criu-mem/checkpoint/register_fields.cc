#include "criu-mem/checkpoint/register_fields.h"

#include <google/protobuf/io/coded_stream.h>
#include <google/protobuf/io/zero_copy_stream_impl_lite.h>

namespace memimg {

std::vector<uint64_t> parse_slots(const std::string& message, size_t count) {
  std::vector<uint64_t> slots(count);
  google::protobuf::io::CodedInputStream input(reinterpret_cast<const uint8_t*>(message.data()),
                                               static_cast<int>(message.size()));
  uint64_t value = 0;
  for (uint32_t tag = 0;
       (tag = input.ReadTag()) != 0 && tag % 8 == 0 && input.ReadVarint64(&value);) {
    if (tag / 8 <= slots.size()) slots[tag / 8 - 1] = value;
  }
  return slots;
}

std::string serialize_slots(const std::vector<uint64_t>& slots) {
  std::string message;
  {
    google::protobuf::io::StringOutputStream stream(&message);
    google::protobuf::io::CodedOutputStream output(&stream);
    for (uint32_t i = 0; i < slots.size(); ++i) {
      output.WriteTag((i + 1) * 8);
      output.WriteVarint64(slots[i]);
    }
  }
  return message;
}

}  // namespace memimg
