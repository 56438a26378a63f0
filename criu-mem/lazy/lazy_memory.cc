#include "criu-mem/lazy/lazy_memory.h"

#include <unistd.h>

#include <algorithm>
#include <array>

#include "criu-mem/capture/kernel/ptrace.h"
#include "criu-mem/lazy/userfault.h"
#include "images/util/buffer.h"

namespace memimg {
namespace {

// The addresses that an event says are moved, dropped or copied.
Range range_of_event(const uffd_msg& event) {
  if (event.event == UFFD_EVENT_REMAP)
    return Range::of(Address(event.arg.remap.from), event.arg.remap.len);
  if (event.event == UFFD_EVENT_REMOVE || event.event == UFFD_EVENT_UNMAP)
    return {Address(event.arg.remove.start), Address(event.arg.remove.end)};
  return Range::everything();
}

}  // namespace

LazyMemory::LazyMemory(File userfault, const ProcessRecord& image, uint64_t page_size,
                       const RangeSet& owed, Range parking_page, const Hooks& hooks)
    : userfault_(std::move(userfault)),
      image_(image),
      page_size_(page_size),
      hooks_(hooks),
      ledger_(owed),
      parking_page_(parking_page) {}

void LazyMemory::expect_all_registered() {
  const std::lock_guard lock(mutex_);
  all_registered_ = true;
}

// The kernel refuses every request from the start of a change to the mappings until its event is
// read and its thread has gone on. This repeats `request` until then, or until nothing is owed: a
// locked mapping that grows sends its event only after its faults, which closing will answer.
template <typename Request>
int64_t LazyMemory::persist(const Request& request) {
  const auto attempt = [&] { return has_lost_track_ && !is_gone() ? -EAGAIN : request(); };
  int64_t result = attempt();
  if (result != -EAGAIN) return result;
  ++refused_;
  wait_until([&] {
    read_messages();
    return (result = attempt()) != -EAGAIN || is_complete();
  });
  --refused_;
  return result;
}

void LazyMemory::read_messages() {
  std::array<uffd_msg, 32> messages{};
  // The lock covers the read, so that has_made_way() sees every fault that has left the kernel.
  const std::lock_guard lock(mutex_);
  const ssize_t got = read(descriptor(), messages.data(), sizeof messages);
  if (got < 0 && errno != EAGAIN && errno != EINTR)
    fail_errno("cannot read the events of process {}", image_.pid);
  for (const uffd_msg& message :
       std::span(messages).first(std::max<ssize_t>(got, 0) / sizeof(uffd_msg))) {
    if (message.event == UFFD_EVENT_PAGEFAULT) {
      faults_.emplace_back(round_down(message.arg.pagefault.address, page_size_));
    } else {
      check_event(message);
    }
  }
}

// Events come late and in no certain order, so they are never followed. One that is about an owed
// page shows a change that the tracer did not foresee.
void LazyMemory::check_event(const uffd_msg& event) {
  File child(event.event == UFFD_EVENT_FORK ? static_cast<int>(event.arg.fork.ufd) : -1, "a fork");
  const Range range = range_of_event(event);
  if (!ledger_.owes(range)) return;
  has_lost_track_ = true;
  strays_.push_back(std::move(child));  // Closing it would give the child zeros.
  fail(ErrorCode::kUnsupported,
       "process {} has changed its memory between {} and {} in a way that a lazy restore cannot "
       "follow; restore it with every page in place",
       image_.pid, range.start, range.end);
}

void LazyMemory::answer_faults() {
  read_messages();
  answer_read_faults();
}

void LazyMemory::answer_read_faults() {
  const uint64_t window_bytes = hooks_.window_bytes();
  for (std::unique_lock lock(mutex_); !faults_.empty();) {
    const Range page = Range::of(faults_.front(), page_size_);
    faults_.pop_front();
    // Whoever has claimed a page wakes the threads that wait for it.
    if (parking_page_.contains(page.start) || ledger_.is_claimed(page)) continue;
    if (ledger_.owes(page)) {
      const Address start(round_down(page.start.value(), window_bytes));
      const std::vector<Range> claimed = ledger_.claim(Range::of(start, window_bytes), UINT64_MAX);
      lock.unlock();
      deliver(claimed);
      for (const Range& pages : claimed) hooks_.on_asked(image_.pid, pages);
      lock.lock();
    } else {
      const auto entry = zeroing_.insert(page.start);
      lock.unlock();
      give_zeros(page);
      lock.lock();
      zeroing_.erase(entry);
    }
  }
}

void LazyMemory::give_zeros(Range page) {
  const int64_t result = persist([&] { return userfault::zero(descriptor(), page); });
  if (result > 0) return;
  if (result != -EEXIST && result != -ENOENT && result != -ESRCH && result != -EAGAIN)
    fail_to_give(page.start, result);
  userfault::wake(descriptor(), page);
}

Range LazyMemory::take_stripe() {
  const uint64_t table_span = page_size_ * (page_size_ / sizeof(uint64_t));
  std::vector<Range> next = ledger_.unclaimed({cursor_, Range::everything().end}, table_span);
  if (next.empty()) next = ledger_.unclaimed(Range::everything(), table_span);
  if (next.empty()) return {};
  cursor_ = Address(round_up(next.back().end.value(), table_span));
  return {next.front().start, cursor_};
}

bool LazyMemory::fill(uint64_t bytes) {
  std::unique_lock lock(mutex_);
  Range& stripe = stripes_[std::this_thread::get_id()];
  std::vector<Range> claimed = ledger_.claim(stripe, bytes);
  if (claimed.empty()) claimed = ledger_.claim(stripe = take_stripe(), bytes);
  if (claimed.empty()) return false;
  lock.unlock();
  deliver(claimed);
  answer_read_faults();
  return true;
}

bool LazyMemory::deliver_from(std::span<const Range> ranges, uint64_t bytes) {
  std::vector<Range> claimed;
  std::unique_lock lock(mutex_);
  for (const Range& range : ranges) {
    for (const Range& part : ledger_.claim(range, bytes)) {
      claimed.push_back(part);
      bytes -= part.size();
    }
  }
  lock.unlock();
  if (claimed.empty()) return false;
  deliver(claimed);
  answer_read_faults();
  return true;
}

// A late answer of zeros could replace a guard region, so faults count too. While a request is
// being refused, more changes would only have it refused again.
bool LazyMemory::has_made_way(std::span<const Range> ranges) {
  const std::lock_guard lock(mutex_);
  return refused_ == 0 && std::ranges::none_of(ranges, [&](const Range& range) {
           const auto is_inside = [&](Address fault) { return range.contains(fault); };
           return ledger_.owes(range) || std::ranges::any_of(faults_, is_inside) ||
                  std::ranges::any_of(zeroing_, is_inside);
         });
}

void LazyMemory::prepare_mappings() {
  for (const Mapping& mapping : image_.mappings) {
    if (const std::lock_guard lock(mutex_); !ledger_.owes(mapping.range)) continue;
    persist([&] { return userfault::prepare_mapping(descriptor(), mapping.range.start); });
  }
}

void LazyMemory::write_parking_page(std::string_view code) {
  std::string page(code);
  page.resize(page_size_);
  const int64_t result =
      persist([&] { return userfault::copy(descriptor(), parking_page_.start, bytes_of(page)); });
  if (result < 0 && result != -ESRCH) fail_to_give(parking_page_.start, result);
}

void LazyMemory::unpark() {
  const std::lock_guard lock(mutex_);
  parking_page_ = {};
}

bool LazyMemory::is_gone() const { return userfault::is_gone(descriptor()); }

bool LazyMemory::is_complete() {
  const std::lock_guard lock(mutex_);
  return all_registered_ && !has_lost_track_ && parking_page_.empty() &&
         !ledger_.owes(Range::everything());
}

void LazyMemory::deliver(std::span<const Range> claimed) {
  uint64_t size = 0;
  for (const Range& range : claimed) size += range.size();
  const BorrowedBuffer buffer(size);
  read_pages(claimed, buffer.bytes());
  Bytes bytes = buffer.bytes();
  for (const Range& range : claimed) {
    install(range, bytes.first(range.size()));
    bytes = bytes.subspan(range.size());
  }
}

// The process waits out a failure that may pass, such as a network filesystem's.
void LazyMemory::read_pages(std::span<const Range> ranges, MutableBytes out) const {
  using namespace std::chrono_literals;
  const auto deadline = std::chrono::steady_clock::now() + 1min;
  for (auto pause = 50ms;; pause = std::min(2 * pause, 3200ms)) {
    try {
      return image_.own.read({0, ranges, out});
    } catch (const Unreachable& error) {
      // A refusal comes at once, but may pass too, as while keys are replaced.
      const bool is_spent = pause > 2s && std::chrono::steady_clock::now() > deadline;
      if (error.code() == ErrorCode::kCancelled || is_spent) throw;
    } catch (const Error& error) {
      if (error.code() != ErrorCode::kIo || pause > 2s) throw;
    }
    std::this_thread::sleep_for(pause);
  }
}

// Ends the claim on each page, by giving it or by giving it up.
void LazyMemory::install(Range claimed, Bytes bytes) {
  for (uint64_t size = bytes.size(); !bytes.empty();) {
    size = std::min<uint64_t>(size, bytes.size());
    const bool is_early = !all_registered_;
    const int64_t result =
        persist([&] { return userfault::copy(descriptor(), claimed.start, bytes.first(size)); });
    if (result > 0 || result == -ESRCH) {
      const uint64_t done = result > 0 ? result : bytes.size();
      const std::lock_guard lock(mutex_);
      ledger_.note_given(Range::of(claimed.start, done));
      claimed.start += done;
      bytes = bytes.subspan(done);
      size *= 2;
    } else if (result == -ENOENT && size > page_size_) {
      size = round_up(size / 2, page_size_);  // A copy must stay within one mapping.
    } else if (result != -ENOENT || !is_early) {
      fail_to_give(claimed.start, result);
    } else if (give_up_if_early(claimed)) {
      return;
    }
  }
}

// Pages around a fault of CRIU's own may be in a mapping that it has yet to make. Once filling may
// have passed them by, they must be tried again instead.
bool LazyMemory::give_up_if_early(Range claimed) {
  const std::lock_guard lock(mutex_);
  if (all_registered_) return false;
  ledger_.give_up(claimed);
  userfault::wake(descriptor(), claimed);
  return true;
}

void LazyMemory::fail_to_give(Address address, int64_t failure) const {
  const std::string what =
      fmt::format("cannot give process {} its page at {}", image_.pid, address);
  if (failure == -ENOENT)
    fail(ErrorCode::kUnsupported, "{}: its mapping is not under the userfaultfd", what);
  if (failure == -EEXIST) fail(ErrorCode::kUnsupported, "{}: another page is there", what);
  throw system_error(static_cast<int>(-failure), what);
}

}  // namespace memimg
