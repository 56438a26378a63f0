#include "criu-mem/lazy/lazy_memory.h"

#include <unistd.h>

#include <algorithm>
#include <array>
#include <thread>

#include "criu-mem/lazy/userfault.h"
#include "images/util/buffer.h"

namespace memimg {
namespace {

// A thread whose event was read has yet to wake and end its change, and may begin another within
// microseconds. Trying again at once is what finds the gap.
constexpr int kQuickTries = 32;
// After this many rounds of those and of reading events, other processes get their turn.
constexpr int kRounds = 16;

template <typename Call>
int64_t try_quickly(const Call& call) {
  int64_t result = call();
  for (int i = 1; i < kQuickTries && result == -EAGAIN; ++i) result = call();
  return result;
}

// A discard happens only once its event is read. So it comes after a fork that is read with it,
// whichever of the two was queued first.
void put_forks_before_discards(std::span<uffd_msg> messages) {
  for (auto fork = messages.begin(); fork != messages.end(); ++fork) {
    if (fork->event != UFFD_EVENT_FORK) continue;
    auto place = fork;
    while (place != messages.begin() && place[-1].event == UFFD_EVENT_REMOVE) --place;
    std::rotate(place, fork, fork + 1);
  }
}

}  // namespace

LazyMemory::LazyMemory(File userfault, const ProcessRecord& image, uint64_t page_size,
                       Ledger ledger, const Hooks& hooks)
    : userfault_(std::move(userfault)),
      image_(image),
      page_size_(page_size),
      hooks_(hooks),
      ledger_(std::move(ledger)) {}

LazyMemory::Exclusive LazyMemory::stop_copies() {
  std::unique_lock first(queue_);
  return {std::move(first), std::unique_lock(copies_)};
}

std::shared_lock<std::shared_mutex> LazyMemory::allow_copy() {
  const std::lock_guard wait(queue_);
  return std::shared_lock(copies_);
}

// A thread that has changed its mappings can be preempted before it says so, often by the very
// thread that takes the addresses it has left. Leaving the events unread for a moment holds those
// that have spoken, and lets the others catch up.
void LazyMemory::await_late_events() const {
  using namespace std::chrono_literals;
  if (userfault::state_of(descriptor()) == userfault::State::kChanging)
    std::this_thread::sleep_for(has_moved_ ? 500us : 20us);
}

void LazyMemory::read_messages() {
  await_late_events();
  std::array<uffd_msg, 32> messages{};
  const ssize_t got = read(descriptor(), messages.data(), sizeof messages);
  if (got < 0 && errno != EAGAIN && errno != EINTR)
    fail_errno("cannot read the events of process {}", image_.pid);
  const auto arrived = std::span(messages).first(std::max<ssize_t>(got, 0) / sizeof(uffd_msg));
  put_forks_before_discards(arrived);
  const std::lock_guard lock(mutex_);
  for (const uffd_msg& message : arrived) {
    const auto& [fault, fork, remap, remove] =
        std::tuple(message.arg.pagefault, message.arg.fork, message.arg.remap, message.arg.remove);
    if (message.event == UFFD_EVENT_PAGEFAULT) {
      faults_.emplace_back(round_down(fault.address, page_size_));
    } else if (message.event == UFFD_EVENT_REMOVE) {
      ledger_.discard({Address(remove.start), Address(remove.end)});
    } else if (message.event == UFFD_EVENT_UNMAP) {
      ledger_.unmap({Address(remove.start), Address(remove.end)});
    } else if (message.event == UFFD_EVENT_REMAP) {
      ledger_.move(Range::of(Address(remap.from), remap.len), Address(remap.to));
      has_moved_ = may_lack_mappings_ = true;
    } else if (message.event == UFFD_EVENT_FORK) {
      auto child = std::make_shared<LazyMemory>(File(static_cast<int>(fork.ufd), userfault_.path()),
                                                image_, page_size_, ledger_.fork(), hooks_);
      child->all_registered_ = child->may_lack_mappings_ = true;
      if (!child->ledger_.owed().empty()) hooks_.on_fork(std::move(child));
    }
  }
}

bool LazyMemory::try_to_settle() {
  for (int i = 0; i < kQuickTries && !ledger_.is_settled(); ++i) {
    if (userfault::state_of(descriptor()) != userfault::State::kChanging) ledger_.settle();
  }
  return ledger_.is_settled();
}

void LazyMemory::listen() {
  const Exclusive alone = stop_copies();
  read_messages();
}

void LazyMemory::answer_faults(uint64_t window_bytes) {
  for (;;) {
    std::unique_lock lock(mutex_);
    if (faults_.empty()) return;
    const Range page = Range::of(faults_.front(), page_size_);
    faults_.pop_front();
    lock.unlock();
    answer(page, window_bytes);
  }
}

// A thread that is woken without its page faults again, so giving up loses nothing.
void LazyMemory::answer(Range page, uint64_t window_bytes) {
  const Address start(round_down(page.start.value(), window_bytes));
  std::unique_lock lock(mutex_);
  const Pieces pieces = ledger_.owed().find(page).empty()
                            ? Pieces()
                            : ledger_.owed().find(Range::of(start, window_bytes));
  lock.unlock();
  if (pieces.empty()) zero_unless_owed(page);
  if (pieces.empty() || !deliver(pieces)) userfault::wake(descriptor(), page);
  for (const OwedPages::Piece& piece : pieces) hooks_.on_asked(image_.pid, piece.original_range());
}

void LazyMemory::zero_unless_owed(Range page) {
  const Exclusive alone = stop_copies();
  for (int round = 0; round < kRounds; ++round) {
    if (round > 0) read_messages();
    const std::lock_guard lock(mutex_);
    if (!try_to_settle()) continue;
    if (!ledger_.owed().find(page).empty()) return;
    const int64_t result = try_quickly([&] { return userfault::zero(descriptor(), page); });
    if (result == -EAGAIN) continue;
    if (result < 0 && result != -EEXIST && result != -ENOENT && result != -ESRCH)
      fail_to_give(page.start, result);
    return;
  }
}

Range LazyMemory::take_stripe() {
  const uint64_t table_span = page_size_ * (page_size_ / sizeof(uint64_t));
  Pieces pieces = ledger_.owed().find({cursor_, Range::everything().end}, table_span);
  if (pieces.empty()) pieces = ledger_.owed().find(Range::everything(), table_span);
  if (pieces.empty()) return {};
  cursor_ = Address(round_up(pieces.back().range.end.value(), table_span));
  return {pieces.front().range.start, cursor_};
}

bool LazyMemory::fill(uint64_t bytes) {
  std::unique_lock lock(mutex_);
  Range& stripe = stripes_[std::this_thread::get_id()];
  Pieces pieces = ledger_.owed().find(stripe, bytes);
  if (pieces.empty()) pieces = ledger_.owed().find(stripe = take_stripe(), bytes);
  if (pieces.empty()) return false;
  lock.unlock();
  deliver(pieces);
  return true;
}

void LazyMemory::deliver_now(std::span<const Range> ranges) {
  const auto find_owed = [&] {
    const std::lock_guard lock(mutex_);
    Pieces pieces;
    for (const Range& range : ranges)
      std::ranges::copy(ledger_.owed().find(range), std::back_inserter(pieces));
    return pieces;
  };
  for (Pieces pieces; !(pieces = find_owed()).empty();) deliver(pieces);
}

bool LazyMemory::is_complete() {
  const Exclusive alone = stop_copies();
  const std::lock_guard lock(mutex_);
  return try_to_settle() && ledger_.owed().empty();
}

bool LazyMemory::is_gone() {
  const Exclusive alone = stop_copies();  // Its last child may be on its way to on_fork.
  return userfault::state_of(descriptor()) == userfault::State::kGone;
}

// Returns whether this call put every one of them in place.
bool LazyMemory::deliver(const Pieces& pieces) {
  uint64_t size = 0;
  for (const OwedPages::Piece& piece : pieces) size += piece.range.size();
  const BorrowedBuffer buffer(size);
  read_pages(pieces, buffer.bytes());
  uint64_t copied = 0;
  for (int round = 0; round < kRounds && !try_install(pieces, buffer.bytes(), copied); ++round) {
    std::this_thread::yield();
    listen();
  }
  return copied == size;
}

// The process waits out a failure that may pass, such as a network filesystem's.
void LazyMemory::read_pages(const Pieces& pieces, MutableBytes out) const {
  using namespace std::chrono_literals;
  std::vector<Range> ranges;
  ranges.reserve(pieces.size());
  for (const OwedPages::Piece& piece : pieces) ranges.push_back(piece.original_range());
  for (auto pause = 50ms;; pause *= 2) {
    try {
      return image_.own.read({0, ranges, out});
    } catch (const Error& error) {
      if (error.code() != ErrorCode::kIo || pause > 2s) throw;
    }
    std::this_thread::sleep_for(pause);
  }
}

// Copies those of the pages that are still owed at the same addresses, and adds to `copied`. False
// if the process was changing its mappings.
bool LazyMemory::try_install(const Pieces& pieces, Bytes bytes, uint64_t& copied) {
  const auto copying = allow_copy();
  std::unique_lock lock(mutex_);
  if (!try_to_settle()) return false;
  std::vector<Parcel> parcels;
  for (const OwedPages::Piece& piece : pieces) {
    for (const OwedPages::Piece& part : ledger_.owed().find(piece.range)) {
      const uint64_t offset = part.range.start - piece.range.start;
      if (part.origin == piece.origin + offset)
        parcels.push_back({part, bytes.subspan(offset, part.range.size())});
    }
    bytes = bytes.subspan(piece.range.size());
  }
  for (const Parcel& parcel : parcels) ledger_.owed().take(parcel.piece.range);
  lock.unlock();

  int64_t failure = 0;
  auto next = parcels.begin();
  while (next != parcels.end() && (failure = copy(*next, copied)) == 0) ++next;

  lock.lock();
  for (const Parcel& left : std::span(next, parcels.end())) ledger_.owed().put(left.piece);
  if (failure == -ESRCH) ledger_ = Ledger({}, {});
  const bool is_early = failure == -ENOENT && !all_registered_;
  if (failure != 0 && failure != -EAGAIN && failure != -ESRCH && !is_early)
    fail_to_give(next->piece.range.start, failure);
  return failure != -EAGAIN;
}

// Shortens `parcel` by what is dealt with. Returns 0 if that is all of it, and otherwise -errno.
int64_t LazyMemory::copy(Parcel& parcel, uint64_t& copied) noexcept {
  const auto copy_first = [&](uint64_t size) {
    return try_quickly([&] {
      return userfault::copy(descriptor(), parcel.piece.range.start, parcel.bytes.first(size));
    });
  };
  for (uint64_t size = parcel.bytes.size(); !parcel.bytes.empty();) {
    int64_t result = copy_first(size = std::min<uint64_t>(size, parcel.bytes.size()));
    if (result == -ENOENT && size > page_size_) {
      // Mappings are split with no event, as by mprotect.
      size = round_up(size / 2, page_size_);
      continue;
    }
    // The kernel looks for the mapping and the page before it looks for a change that is under way.
    if (result == -ENOENT || result == -EEXIST) result = copy_first(size);
    if (result > 0) {
      copied += result;
      size *= 2;
    } else if (result == -ENOENT && may_lack_mappings_) {
      result = static_cast<int64_t>(size);
    } else {
      return result;
    }
    parcel = {parcel.piece.clipped({parcel.piece.range.start + result, parcel.piece.range.end}),
              parcel.bytes.subspan(result)};
  }
  return 0;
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
