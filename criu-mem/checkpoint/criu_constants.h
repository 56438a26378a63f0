// Numbers in CRIU's images that protobuf does not name.
#pragma once

#include <cstdint>

#include <memimg/process.h>

namespace memimg::criu {

// Area::status.
inline constexpr uint32_t kRegular = 1 << 0;
inline constexpr uint32_t kVsyscall = 1 << 2;
inline constexpr uint32_t kVdso = 1 << 3;
inline constexpr uint32_t kHeap = 1 << 5;
inline constexpr uint32_t kFilePrivate = 1 << 6;
inline constexpr uint32_t kFileShared = 1 << 7;
inline constexpr uint32_t kAnonymousShared = 1 << 8;
inline constexpr uint32_t kAnonymousPrivate = 1 << 9;
inline constexpr uint32_t kSysV = 1 << 10;
inline constexpr uint32_t kSocket = 1 << 11;
inline constexpr uint32_t kVvar = 1 << 12;
inline constexpr uint32_t kAioRing = 1 << 13;
inline constexpr uint32_t kMemfd = 1 << 14;
inline constexpr uint32_t kShadowStack = 1 << 15;
inline constexpr uint32_t kGuard = 1 << 16;
inline constexpr uint32_t kDevicePlugin = 1 << 27;

// Area::mmap_flags.
inline constexpr uint32_t kMapShared = 0x1;
inline constexpr uint32_t kMapPrivate = 0x2;
inline constexpr uint32_t kMapDroppable = 0x8;
inline constexpr uint32_t kMapAnonymous = 0x20;
inline constexpr uint32_t kMapGrowsDown = 0x100;
inline constexpr uint32_t kMapLocked = 0x2000;
inline constexpr uint32_t kMapHugetlb = 0x40000;

// Area::advice.
inline constexpr uint64_t kAdviceDontFork = 1 << 10;
inline constexpr uint64_t kAdviceDontDump = 1 << 16;
inline constexpr uint64_t kAdviceWipeOnFork = 1 << 18;

// Area::protection has the same bits as Mapping::flags.
inline constexpr uint32_t kProtectionMask = Mapping::kRead | Mapping::kWrite | Mapping::kExecute;

// FileRecord::type.
inline constexpr uint32_t kNamedFile = 1;
inline constexpr uint32_t kMemoryFile = 18;

// Remap::type.
inline constexpr uint32_t kRemapLink = 0;
inline constexpr uint32_t kRemapGhost = 1;

// ProcessState::state.
inline constexpr uint32_t kAlive = 1;
inline constexpr uint32_t kDead = 2;
inline constexpr uint32_t kStopped = 3;

}  // namespace memimg::criu
