#include "images/remote/chunk_cache.h"

namespace memimg {
namespace {

constexpr size_t kMostSlots = ChunkCache::kBytes / kChunkBytes;
constexpr size_t kMostFetchers = 32;
constexpr uint64_t kLongestJob = ChunkCache::kLongestRequest / kChunkBytes;
// A request costs a server about as much as sending this many chunks that nobody wants.
constexpr uint64_t kWidestGap = 8;

MutableBytes room_for(const RemoteLevel& level, uint64_t chunk, std::byte* bytes) {
  const PartShape part = level.shape(level.part_of(chunk));
  return {bytes, static_cast<size_t>(part.plain(chunk - part.first_chunk()).size())};
}

}  // namespace

ChunkCache::~ChunkCache() {
  *closing_ = true;
  settle();
}

std::function<bool()> ChunkCache::is_closing() const {
  return [closing = closing_] { return closing->load(); };
}

void ChunkCache::settle() {
  std::unique_lock lock(mutex_);
  ++settlers_;
  std::vector<std::jthread> threads = std::exchange(threads_, {});
  lock.unlock();
  queued_.notify_all();
  threads.clear();
  lock.lock();
  --settlers_;
}

void ChunkCache::expect(const LevelPointer& level, const RangeSet& offsets) {
  const std::lock_guard lock(mutex_);
  request(level, offsets, Need::kSoon);
}

size_t ChunkCache::read(const LevelPointer& level, uint64_t offset, MutableBytes out) {
  size_t first_reads = 0;
  while (!out.empty()) {
    const Range some = Range::of(Address(offset), std::min<uint64_t>(out.size(), kLongestRequest));
    std::unique_lock lock(mutex_);
    const std::vector<SlotPointer> slots = request(level, RangeSet(some), Need::kNow);
    // They come in order, so starting with the last mostly takes one sleep for all.
    for (auto slot = slots.rbegin(); slot != slots.rend(); ++slot) {
      (*slot)->is_awaited = true;
      arrived_.wait(lock, [&] { return (*slot)->is_done; });
    }
    for (const SlotPointer& slot : slots) {
      if (slot->failure) std::rethrow_exception(slot->failure);
      if (!std::exchange(slot->was_read, true)) ++first_reads;
    }
    lock.unlock();
    for (const SlotPointer& slot : slots) {
      const uint64_t skipped = offset % kChunkBytes;
      const size_t size = std::min(kChunkBytes - skipped, some.end.value() - offset);
      std::memcpy(out.data(), &slot->bytes[skipped], size);
      offset += size;
      out = out.subspan(size);
    }
    lock.lock();  // So that whoever reuses a slot's bytes sees that we are done with them.
  }
  first_reads_ += first_reads;
  return first_reads;
}

// Returns the slots of those chunks, in order. For Need::kSoon it may stop short.
std::vector<ChunkCache::SlotPointer> ChunkCache::request(const LevelPointer& level,
                                                         const RangeSet& offsets, Need need) {
  std::vector<SlotPointer> wanted;
  Job job;
  const auto take = [&](uint64_t chunk) {
    if (need == Need::kSoon && wanted.size() >= kMostSlots / 2) return false;
    if (const auto known = slots_.find({level.get(), chunk}); known != slots_.end()) {
      wanted.push_back(known->second);
      return true;
    }
    if (!job.empty() &&
        (chunk - job.back()->chunk > kWidestGap + 1 || chunk - job.front()->chunk >= kLongestJob ||
         level->part_of(chunk) != level->part_of(job.back()->chunk)))
      submit(std::exchange(job, {}), need);
    const SlotPointer slot = add_slot(level, chunk, need);
    if (slot) job.push_back(wanted.emplace_back(slot));
    return slot != nullptr;
  };
  bool has_room = true;
  for (const Range& range : offsets.rounded_out(kChunkBytes)) {
    for (Address at = range.start; has_room && at < range.end; at += kChunkBytes)
      has_room = take(at.value() / kChunkBytes);
  }
  if (!job.empty()) submit(std::move(job), need);
  return wanted;
}

// Null if the oldest chunk is still on its way, unless a reader waits for this one.
ChunkCache::SlotPointer ChunkCache::add_slot(const LevelPointer& level, uint64_t chunk, Need need) {
  std::unique_ptr<std::byte[]> bytes;
  while (by_age_.size() >= kMostSlots && (by_age_.front()->is_done || need == Need::kNow)) {
    forget(by_age_.front());
    if (by_age_.front().use_count() == 1) bytes = std::move(by_age_.front()->bytes);
    by_age_.pop_front();
  }
  if (by_age_.size() >= kMostSlots) return nullptr;
  if (!bytes) bytes = std::make_unique_for_overwrite<std::byte[]>(kChunkBytes);
  const auto slot = std::make_shared<Slot>();
  slot->level = level;
  slot->chunk = chunk;
  slot->bytes = std::move(bytes);
  by_age_.push_back(slot);
  return slots_[{level.get(), chunk}] = slot;
}

void ChunkCache::forget(const SlotPointer& slot) {
  const auto known = slots_.find({slot->level.get(), slot->chunk});
  if (known != slots_.end() && known->second == slot) slots_.erase(known);
}

void ChunkCache::submit(Job job, Need need) {
  try {
    if (idle_threads_ <= jobs_.size() && threads_.size() < kMostFetchers)
      threads_.emplace_back([this] { work(); });
  } catch (const std::system_error& error) {
    if (threads_.empty()) {
      for (const SlotPointer& slot : job) {
        slot->is_done = true;
        forget(slot);
      }
      throw system_error(error.code().value(), "cannot start a thread");
    }
  }
  jobs_.insert(need == Need::kNow ? jobs_.begin() : jobs_.end(), std::move(job));
  queued_.notify_one();
}

void ChunkCache::work() {
  std::unique_lock lock(mutex_);
  for (;;) {
    ++idle_threads_;
    queued_.wait(lock, [&] { return !jobs_.empty() || settlers_ > 0; });
    --idle_threads_;
    if (jobs_.empty() || *closing_) return;
    Job job = std::move(jobs_.front());
    jobs_.pop_front();
    lock.unlock();
    run(std::move(job));
    lock.lock();
  }
}

// A wrong chunk may be the network's doing, so it is asked for again. It fails by itself. Damage is
// cached like bytes, but after any other failure the next reader tries again.
void ChunkCache::run(Job job) {
  constexpr int kTries = 3;
  std::exception_ptr failure;
  bool is_damage = false;
  try {
    for (int i = 0; i < kTries && !job.empty(); ++i) job = try_job(job);
    if (!job.empty()) job.front()->level->fail_chunk(job.front()->chunk);
  } catch (const Error& error) {
    is_damage = is_about_data(error);
    failure = is_damage ? std::current_exception() : std::make_exception_ptr(Unreachable(error));
  } catch (...) {
    failure = std::current_exception();
  }
  const std::lock_guard lock(mutex_);
  for (const SlotPointer& slot : job) {
    if (slot->is_done) continue;
    slot->failure = failure;
    if (!is_damage) forget(slot);
    finish(*slot);
  }
}

ChunkCache::Job ChunkCache::try_job(const Job& job) {
  const RemoteLevel& level = *job.front()->level;
  Job wrong;
  auto next = job.begin();
  level.fetch(job.front()->chunk, job.back()->chunk, [&](uint64_t chunk, Bytes stored) {
    if (*closing_) fail(ErrorCode::kCancelled, "cancelled");
    if (chunk != (*next)->chunk) return;
    const SlotPointer& slot = *next++;
    if (!level.decode(chunk, stored, room_for(level, chunk, slot->bytes.get())))
      return wrong.push_back(slot);
    const std::lock_guard lock(mutex_);
    finish(*slot);
  });
  return wrong;
}

void ChunkCache::finish(Slot& slot) {
  slot.is_done = true;
  if (slot.is_awaited) arrived_.notify_all();
}

}  // namespace memimg
