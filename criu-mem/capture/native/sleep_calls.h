// The numbers of the system calls that the kernel can resume through restart_syscall.
#pragma once

#include <sys/syscall.h>

#include "criu-mem/capture/native/native.h"

namespace memimg {

struct SleepCall {
  uint64_t number;
  Sleep::Call call;
  size_t timespec_bytes;
};

constexpr auto kOwnSleepCalls = std::to_array<SleepCall>({
#ifdef SYS_poll
    {SYS_poll, Sleep::Call::kPoll, 0},
#endif
    {SYS_nanosleep, Sleep::Call::kNanosleep, 16},
    {SYS_clock_nanosleep, Sleep::Call::kClockNanosleep, 16},
    {SYS_futex, Sleep::Call::kFutex, 16}});

// i386 and 32-bit ARM differ in one number.
constexpr auto sleep_calls_of_32_bits(uint64_t clock_nanosleep) {
  return std::to_array<SleepCall>({{168, Sleep::Call::kPoll, 0},
                                   {162, Sleep::Call::kNanosleep, 8},
                                   {clock_nanosleep, Sleep::Call::kClockNanosleep, 8},
                                   {407, Sleep::Call::kClockNanosleep, 16},
                                   {240, Sleep::Call::kFutex, 8},
                                   {422, Sleep::Call::kFutex, 16}});
}

// The call with this number, which is kOther unless `calls` has it.
inline Sleep sleep_in(std::span<const SleepCall> calls, uint64_t number,
                      const std::array<uint64_t, 4>& arguments) {
  for (const SleepCall& known : calls) {
    if (known.number == number) return {known.call, arguments, known.timespec_bytes};
  }
  return {Sleep::Call::kOther, arguments, 0};
}

}  // namespace memimg
