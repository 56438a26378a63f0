#include "images/util/parallel.h"

#include <sched.h>

#include <exception>
#include <system_error>
#include <thread>

#include "images/util/buffer.h"
#include "images/util/pulse.h"

namespace memimg {
namespace {

// Memory bandwidth runs out before this many cores do, and each one holds buffers.
constexpr int kMaxWorkers = 12;
constexpr size_t kAbandoned = SIZE_MAX;

// Thrown in items that wait behind a failed one, so that only the real error is reported.
struct TurnAbandoned {};

thread_local bool is_yielding = false;

}  // namespace

size_t worker_limit() {
  cpu_set_t allowed;
  if (sched_getaffinity(0, sizeof allowed, &allowed) != 0) return kMaxWorkers;
  return std::clamp(CPU_COUNT(&allowed), 1, kMaxWorkers);
}

void parallel_for(size_t count, const std::function<void(size_t)>& work) {
  // Starting a thread costs about as much as one item.
  parallel_for(count, work, count < 4 ? 1 : std::min(worker_limit(), count / 2));
}

void parallel_for(size_t count, const std::function<void(size_t)>& work, size_t workers) {
  std::atomic<size_t> next = 0;
  std::mutex mutex;
  std::exception_ptr first_error;
  const auto run = [&, give_way = is_yielding, pulse = Pulse::current()] {
    const Pulse::Scope at_work(pulse);
    try {
      for (size_t index = next++; index < count; index = next++) {
        work(index);
        Pulse::beat();
        if (give_way) sched_yield();
      }
    } catch (const TurnAbandoned&) {
      next = count;
    } catch (...) {
      next = count;
      const std::lock_guard lock(mutex);
      if (!first_error) first_error = std::current_exception();
    }
  };
  {
    std::vector<std::jthread> helpers;
    try {
      while (helpers.size() + 1 < std::min(workers, count)) helpers.emplace_back(run);
    } catch (const std::system_error&) {
      // Under a thread limit, those that did start do the work.
    }
    run();
  }
  if (first_error) std::rethrow_exception(first_error);
}

ScopedYield::ScopedYield(bool wanted) : before_(std::exchange(is_yielding, wanted)) {}
ScopedYield::~ScopedYield() { is_yielding = before_; }

void Turnstile::advance(size_t next) {
  {
    const std::lock_guard lock(mutex_);
    if (next_ != kAbandoned) next_ = next;
  }
  advanced_.notify_all();
}

Turnstile::Ticket::~Ticket() {
  if (!used_) turnstile_.advance(kAbandoned);
}

void Turnstile::Ticket::pass(const std::function<void()>& section) {
  const auto ready = [&] { return turnstile_.next_ >= index_; };
  // The item ahead is usually microseconds away, which is less than a sleep costs.
  constexpr int kYields = 200;
  for (int i = 0; i < kYields && !ready(); ++i) sched_yield();
  if (!ready()) {
    std::unique_lock lock(turnstile_.mutex_);
    turnstile_.advanced_.wait(lock, ready);
  }
  if (turnstile_.next_ == kAbandoned) throw TurnAbandoned{};
  section();
  used_ = true;
  turnstile_.advance(index_ + 1);
}

void check_cancelled(const Progress& progress) { Meter(progress, 0).add(0); }

void Meter::add(uint64_t bytes) {
  if (!progress_) return;
  const std::lock_guard lock(mutex_);
  done_ += bytes;
  if (!progress_(std::min(done_, total_), total_)) fail(ErrorCode::kCancelled, "cancelled");
}

std::vector<Address> Batch::page_addresses(uint64_t page_size) const {
  std::vector<Address> addresses;
  addresses.reserve(buffer.size() / page_size);
  for (const Range& range : ranges) {
    for (Address at = range.start; at < range.end; at += page_size) addresses.push_back(at);
  }
  return addresses;
}

void for_each_batch(const RangeSet& ranges, const std::function<void(const Batch&)>& work,
                    uint64_t batch_bytes) {
  // Only where each batch starts is kept; its worker cuts the ranges.
  struct Start {
    decltype(ranges.begin()) range;
    Address address;
  };
  std::vector<Start> starts;
  uint64_t room = 0;
  for (auto range = ranges.begin(); range != ranges.end(); ++range) {
    for (Address at = range->start; at < range->end;) {
      if (room == 0) {
        starts.push_back({range, at});
        room = batch_bytes;
      }
      const uint64_t taken = std::min(room, range->end - at);
      at += taken;
      room -= taken;
    }
  }
  parallel_for(starts.size(), [&](size_t index) {
    std::vector<Range> pieces;
    uint64_t size = 0;
    for (auto range = starts[index].range; range != ranges.end() && size < batch_bytes; ++range) {
      const Address start = std::max(range->start, starts[index].address);
      pieces.push_back(Range::of(start, std::min(range->end - start, batch_bytes - size)));
      size += pieces.back().size();
    }
    const BorrowedBuffer buffer(size);
    work({index, pieces, buffer.bytes()});
  });
}

}  // namespace memimg
