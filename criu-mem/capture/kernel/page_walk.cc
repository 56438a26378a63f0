#include "criu-mem/capture/kernel/page_walk.h"

#include <unistd.h>

#include <chrono>
#include <thread>

#include "images/util/bytes.h"

namespace memimg {
namespace {

constexpr uint64_t kHugePageBytes = 2 * kMiB;

// A power of two. A vast range is mostly empty, so its pieces can be larger.
uint64_t largest_piece(const RangeSet& ranges) {
  constexpr uint64_t kMostPieces = 1024;
  return std::max(64 * kMiB, std::bit_ceil(ranges.bytes() / kMostPieces));
}

// Takes from the front of `rest`, up to the next multiple of `unit`.
Range take_piece(Range& rest, uint64_t unit) {
  const Address end = std::min(rest.end, Address(round_down(rest.start.value(), unit) + unit));
  return {std::exchange(rest.start, end), end};
}

}  // namespace

uint64_t page_table_bytes() { return getpagesize() / sizeof(uint64_t) * getpagesize(); }

std::vector<RangeSet> split_for_walking(const RangeSet& ranges) {
  const uint64_t part_bytes = largest_piece(ranges);
  std::vector<RangeSet> parts;
  uint64_t filled = part_bytes;
  for (Range rest : ranges) {
    while (!rest.empty()) {
      if (filled >= part_bytes) {
        parts.emplace_back();
        filled = 0;
      }
      const Range piece = take_piece(rest, part_bytes);
      parts.back().add(piece);
      filled += piece.size();
    }
  }
  return parts;
}

// Changing a page's protection costs from nanoseconds to, under shadow paging, microseconds. So the
// size of a piece follows the time of the last.
void walk_gently(const RangeSet& ranges, const std::function<void(Range)>& visit) {
  using namespace std::chrono_literals;
  using Clock = std::chrono::steady_clock;
  constexpr Clock::duration kTurn = 400us;
  const uint64_t largest = largest_piece(ranges);
  Clock::duration since_pause{};
  for (Range rest : ranges) {
    for (uint64_t unit = kHugePageBytes; !rest.empty();) {
      // The kernel lets a reader take the lock ahead of a writer that has been woken but has not
      // run yet, for up to two ticks.
      if (since_pause > kTurn / 2) {
        std::this_thread::sleep_for(20us);
        since_pause = {};
      }
      const Range piece = take_piece(rest, unit);
      const Clock::time_point start = Clock::now();
      visit(piece);
      const Clock::duration taken = Clock::now() - start;
      since_pause += taken;
      const uint64_t in_one_turn = piece.size() / std::max<int64_t>(1, taken / 1us) * (kTurn / 1us);
      unit = std::clamp(std::bit_floor(in_one_turn), kHugePageBytes, std::min(2 * unit, largest));
    }
  }
}

void walk_at_targets_pace(const RangeSet& ranges, const std::function<void(Range)>& visit) {
  for (Range rest : ranges) {
    while (!rest.empty()) {
      visit(take_piece(rest, kHugePageBytes));
      std::this_thread::sleep_for(std::chrono::milliseconds(1));
    }
  }
}

}  // namespace memimg
