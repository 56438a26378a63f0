#pragma once

#include <cstdint>
#include <string>

namespace memimg {

// XSAVE areas: the extended registers of x86. Intel's standard layout is the only one that every
// debugger reads.
namespace xsave {

inline constexpr size_t kLegacyBytes = 512;
inline constexpr size_t kEnabledOffset = 464;  // Where the kernel puts XCR0.
inline constexpr size_t kInUseOffset = 512;

struct Component {
  uint64_t bit;
  size_t offset;
  size_t size;
  size_t amd_offset;
};
inline constexpr Component kYmmHigh{1 << 2, 576, 256, 576};
inline constexpr Component kMpxBounds{1 << 3, 960, 64, 0};
inline constexpr Component kMpxConfig{1 << 4, 1024, 64, 0};
inline constexpr Component kOpmask{1 << 5, 1088, 64, 832};
inline constexpr Component kZmmHigh{1 << 6, 1152, 512, 896};
inline constexpr Component kZmm16To31{1 << 7, 1664, 1024, 1408};
inline constexpr Component kPkru{1 << 9, 2688, 8, 2432};

// Takes Intel's or AMD's layout. Components that debuggers do not know, such as AMX, are dropped.
std::string to_standard_layout(std::string_view area);

}  // namespace xsave

}  // namespace memimg
