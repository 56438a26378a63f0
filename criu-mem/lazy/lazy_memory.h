#pragma once

#include <atomic>
#include <deque>
#include <mutex>
#include <shared_mutex>
#include <thread>

#include "criu-mem/lazy/ledger.h"
#include "criu-mem/model/records.h"

namespace memimg {

// The memory of one running process that is still being restored: its userfaultfd, and what it is
// owed. Thread-safe. A method throws if a page cannot be given, and the process must then be ended.
//
// The kernel refuses every copy from the start of a change to the mappings until we have read its
// event. Events are read only while no copy is under way, so a copy that works went where the
// ledger says.
class LazyMemory {
 public:
  struct Hooks {
    // Takes the memory of a child, which is running by then.
    std::function<void(std::shared_ptr<LazyMemory>)> on_fork;
    // Hears of the pages that answer a fault, by their addresses in the checkpoint.
    std::function<void(int pid, Range original)> on_asked;
  };

  // `image` is the process in the checkpoint that it is, or descends from. It must last, as must
  // `hooks`.
  LazyMemory(File userfault, const ProcessRecord& image, uint64_t page_size, Ledger ledger,
             const Hooks& hooks);

  int descriptor() const { return userfault_.descriptor(); }
  int image_pid() const { return image_.pid; }
  // Says that CRIU has handed every lazy mapping to the userfaultfd.
  void expect_all_registered() { all_registered_ = true; }

  // Reads the events and faults that are waiting. So may the next two.
  void listen();
  // Answers the faults that have been read, each with the owed pages of the aligned `window_bytes`
  // around it.
  void answer_faults(uint64_t window_bytes);
  // Delivers the next owed pages, up to `bytes`. False if there were none to deliver.
  bool fill(uint64_t bytes);
  // Delivers those of the pages that are owed. The process must not be changing its mappings.
  void deliver_now(std::span<const Range> ranges);
  bool is_gone();
  // Whether it is owed nothing.
  bool is_complete();

 private:
  using Pieces = std::vector<OwedPages::Piece>;
  using Exclusive = std::pair<std::unique_lock<std::mutex>, std::unique_lock<std::shared_mutex>>;

  // Owed pages, with their bytes.
  struct Parcel {
    OwedPages::Piece piece;
    Bytes bytes;
  };

  Exclusive stop_copies();
  std::shared_lock<std::shared_mutex> allow_copy();
  // These need stop_copies().
  void await_late_events() const;
  void read_messages();
  // It needs either of those, and mutex_.
  bool try_to_settle();
  // It needs mutex_.
  Range take_stripe();

  void answer(Range page, uint64_t window_bytes);
  void zero_unless_owed(Range page);
  bool deliver(const Pieces& pieces);
  void read_pages(const Pieces& pieces, MutableBytes out) const;
  bool try_install(const Pieces& pieces, Bytes bytes, uint64_t& copied);
  int64_t copy(Parcel& parcel, uint64_t& copied) noexcept;
  [[noreturn]] void fail_to_give(Address address, int64_t failure) const;

  const File userfault_;
  const ProcessRecord& image_;
  const uint64_t page_size_;
  const Hooks& hooks_;
  std::atomic<bool> all_registered_ = false;
  // Whether mappings can have gone with no event, as they can in a fork or behind a move.
  std::atomic<bool> may_lack_mappings_ = false;
  std::atomic<bool> has_moved_ = false;

  std::mutex queue_;          // Held by whoever waits to stop the copies, so that no more start.
  std::shared_mutex copies_;  // Shared by copies, whose pages are out of the ledger meanwhile.
  std::mutex mutex_;          // Guards the rest. It is never held across a copy.
  Ledger ledger_;
  std::deque<Address> faults_;
  // The addresses that each thread is filling. They end where a page table does, so that no two
  // threads wait for the lock of one.
  std::map<std::thread::id, Range> stripes_;
  Address cursor_;  // Where the next stripe starts.
};

}  // namespace memimg
