// The frames that Linux puts on a stack to run a signal handler, for the table of machines. They
// follow the kernel's arch/*/kernel/signal*.c.
#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <string_view>

namespace memimg {

// One kind of frame. Offsets are from the stack pointer, as it is when the handler has returned.
struct SignalLayout {
  std::string_view trampoline;  // The code that the handler returns to.
  uint16_t context = 0;         // The registers of what was interrupted.
  uint16_t mask = 0;            // The signals that were blocked until then.
  std::optional<uint16_t> number = {};
  std::optional<uint16_t> info = {};
  // Those two may be other bytes: it has room for a siginfo_t, but fills it only for SA_SIGINFO.
  bool may_be_stale = false;
};

// In a list of the general register that each word of a context is: none.
inline constexpr uint8_t kNoSlot = UINT8_MAX;

namespace signal_layouts {

using std::string_view_literals::operator""sv;

inline constexpr auto kX86_64Context =
    std::to_array<uint8_t>({9, 8, 7, 6, 3, 2, 1, 0, 14, 13, 4, 5, 12, 10, 11, 19, 16, 18});
inline constexpr auto kX86_64 = std::to_array<SignalLayout>({
    {"\x48\xc7\xc0\x0f\0\0\0\x0f\x05"sv, 40, 296, {}, 304, true},
    {"\xb8\x0f\0\0\0\x0f\x05"sv, 40, 296, {}, 304, true},
});

inline constexpr auto kI386Context =
    std::to_array<uint8_t>({10, 9, 8, 7, 4, 3, 5, 15, 0, 2, 1, 6, kNoSlot, kNoSlot, 12, 13, 14});
inline constexpr auto kI386 = std::to_array<SignalLayout>({
    {"\xb8\xad\0\0\0\xcd\x80"sv, 160, 248, {}, 12},
    {"\x58\xb8\x77\0\0\0\xcd\x80"sv, 4, 84, 0},
});

inline constexpr auto kAarch64 = std::to_array<SignalLayout>({
    {"\x68\x11\x80\xd2\x01\0\0\xd4"sv, 312, 168, {}, 0, true},
});

// With and without SA_SIGINFO: in ARM code, in Thumb, and in Thumb-2.
inline constexpr auto kArm = std::to_array<SignalLayout>({
    {"\xad\x70\xa0\xe3"sv, 160, 232, {}, 0},
    {"\xad\x27\0\xdf"sv, 160, 232, {}, 0},
    {"\x4f\xf0\xad\x07\0\xdf"sv, 160, 232, {}, 0},
    {"\x77\x70\xa0\xe3"sv, 32, 104},
    {"\x77\x27\0\xdf"sv, 32, 104},
    {"\x4f\xf0\x77\x07\0\xdf"sv, 32, 104},
});

// The second is qemu-user's.
inline constexpr auto kPpc64 = std::to_array<SignalLayout>({
    {"\x80\0\x21\x38\xac\0\0\x38\x02\0\0\x44"sv, 360, 168, 328, 1880},
    {"\xac\0\0\x38\x02\0\0\x44"sv, 376, 184, 344, 1896},
});

// Recent kernels put some other number where the signal's should be.
inline constexpr auto kS390 = std::to_array<SignalLayout>({
    {"\x0a\xad"sv, 336, 680, {}, 168},
    {"\x0a\x77"sv, 176, 160, 520, {}, true},
});

inline constexpr auto kRiscv64 = std::to_array<SignalLayout>({
    {"\x93\x08\xb0\x08\x73\0\0\0"sv, 304, 168, {}, 0},
});

}  // namespace signal_layouts
}  // namespace memimg
