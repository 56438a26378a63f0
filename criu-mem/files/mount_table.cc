#include "criu-mem/files/mount_table.h"

#include <google/protobuf/io/coded_stream.h>

#include "images/util/input_limits.h"
#include "images/util/path.h"

namespace memimg {
namespace {

using google::protobuf::io::CodedInputStream;

// One mnt_entry of CRIU's mnt.proto, in which every field is a number or a string.
bool read_mount(CodedInputStream& input, MountTable::Mount& mount) {
  enum Field : uint32_t { kId = 2, kDevice = 3, kParentId = 4, kRoot = 6, kPoint = 7 };
  enum WireType : uint32_t { kNumber = 0, kString = 2 };
  while (const uint32_t tag = input.ReadTag()) {
    const uint32_t field = tag >> 3;
    const uint32_t type = tag & 7;
    uint32_t number = 0;
    std::string text;
    if ((type != kNumber && type != kString) || !input.ReadVarint32(&number) ||
        (type == kString && !input.ReadString(&text, static_cast<int>(number))))
      return false;
    if (text == "/") text.clear();
    if (field == kId) mount.id = number;
    if (field == kDevice) mount.device = number;
    if (field == kParentId) mount.parent_id = number;
    if (field == kRoot) mount.root = text;
    if (field == kPoint) mount.point = text;
  }
  return input.BytesUntilLimit() == 0;
}

}  // namespace

MountTable::MountTable(const Blob& image) {
  constexpr uint64_t kMagics = 0x55563928'54564319;
  const std::string bytes = image.read_string_at(0, std::min(image.size(), limits::kRecordBytes));
  CodedInputStream input(reinterpret_cast<const uint8_t*>(bytes.data()),
                         static_cast<int>(bytes.size()));
  uint64_t magics = 0;
  bool is_valid =
      bytes.size() == image.size() && input.ReadLittleEndian64(&magics) && magics == kMagics;
  while (is_valid && std::cmp_less(input.CurrentPosition(), bytes.size())) {
    uint32_t size = 0;
    is_valid = input.ReadLittleEndian32(&size) && size <= bytes.size() - input.CurrentPosition();
    const CodedInputStream::Limit outer = input.PushLimit(static_cast<int>(size));
    is_valid = is_valid && read_mount(input, mounts_.emplace_back());
    input.PopLimit(outer);
  }
  if (!is_valid) fail_corrupt(image.name(), "it is not a list of mounts");
}

// As the kernel walks: into the first mount on the way, which hides its later siblings.
const MountTable::Mount* MountTable::mount_of(const std::string& path) const {
  constexpr int kMostSteps = 256;
  const Mount* reached = nullptr;
  for (int step = 0; step < kMostSteps; ++step) {
    const Mount* next = nullptr;
    for (const Mount& mount : mounts_) {
      if (&mount == reached || (reached != nullptr && mount.parent_id != reached->id)) continue;
      if (path_below(mount.point, path) &&
          (next == nullptr || mount.point.size() < next->point.size()))
        next = &mount;
    }
    if (next == nullptr) break;
    reached = next;
  }
  return reached == nullptr || reached->point.empty() ? nullptr : reached;
}

}  // namespace memimg
