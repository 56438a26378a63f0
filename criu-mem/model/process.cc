#include <array>

#include <memimg/process.h>

#include "images/util/bytes.h"
#include "images/util/range_set.h"

namespace memimg {

std::string_view name(MappingKind kind) {
  constexpr std::array kNames{"anonymous", "file", "deleted", "shared",
                              "memfd",     "sysv", "vdso",    "device"};
  return kNames.at(static_cast<size_t>(kind));
}

int Thread::signal() const {
  if (siginfo.size() < sizeof(int)) return 0;
  // It fits in a byte, so the wrong order gives a larger number.
  return static_cast<int>(std::min(load<uint32_t>(siginfo, 0, std::endian::little),
                                   load<uint32_t>(siginfo, 0, std::endian::big)));
}

const Mapping* Process::mapping_at(Address address) const {
  const auto found = overlapping(mappings, Range::of(address, 1));
  return found.empty() ? nullptr : found.data();
}

}  // namespace memimg
