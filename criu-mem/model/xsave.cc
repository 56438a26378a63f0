#include "criu-mem/model/xsave.h"

#include "images/util/bytes.h"

namespace memimg {

namespace xsave {

std::string to_standard_layout(std::string_view area) {
  constexpr uint64_t kLegacyBits = 3;
  if (area.size() < kYmmHigh.offset) return std::string(area);
  const auto enabled = load<uint64_t>(area, kEnabledOffset);
  // AMD leaves no room for MPX, so its area is too short to be Intel's.
  const Component& last = (enabled & kPkru.bit) ? kPkru : kZmm16To31;
  const bool amd = area.size() < last.offset + last.size;

  std::string result(area.substr(0, kYmmHigh.offset));
  uint64_t kept = kLegacyBits;
  for (const Component& part :
       {kYmmHigh, kMpxBounds, kMpxConfig, kOpmask, kZmmHigh, kZmm16To31, kPkru}) {
    const size_t from = amd && part.amd_offset != 0 ? part.amd_offset : part.offset;
    if (!(enabled & part.bit) || from + part.size > area.size()) continue;
    result.resize(part.offset);
    result += area.substr(from, part.size);
    kept |= part.bit;
  }
  store(result, kEnabledOffset, kept);
  store(result, kInUseOffset, load<uint64_t>(area, kInUseOffset) & kept);
  return result;
}

}  // namespace xsave

}  // namespace memimg
