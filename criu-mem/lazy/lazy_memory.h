#pragma once

#include <linux/userfaultfd.h>

#include <atomic>
#include <deque>
#include <mutex>
#include <set>
#include <thread>

#include "criu-mem/lazy/ledger.h"
#include "criu-mem/model/records.h"

namespace memimg {

// The memory of one running process that is still being restored: its userfaultfd, and the pages
// that it is owed. Thread-safe. A method throws if a page cannot be given, and the process must
// then be ended.
//
// An owed page is always at its address in the checkpoint, and any other missing page is zeros.
// That holds because a CallTracer lets no call move, drop or copy a range until has_made_way() for
// it.
class LazyMemory {
 public:
  struct Hooks {
    // A fault is answered with the owed pages in an aligned window of this size around it.
    std::function<uint64_t()> window_bytes;
    // Hears of the pages that answer a fault.
    std::function<void(int pid, Range pages)> on_asked;
  };

  // `image` and `hooks` must last. Faults in `parking_page` get no answer until unpark().
  LazyMemory(File userfault, const ProcessRecord& image, uint64_t page_size, const RangeSet& owed,
             Range parking_page, const Hooks& hooks);

  int descriptor() const { return userfault_.descriptor(); }
  int image_pid() const { return image_.pid; }
  // Says that CRIU has handed every lazy mapping to the userfaultfd.
  void expect_all_registered();

  // Answers the faults that are waiting.
  void answer_faults();
  // Delivers the next owed pages, up to `bytes`. False if others are delivering all that are left.
  bool fill(uint64_t bytes);
  // Delivers the first `bytes` of the owed pages in `ranges`. False if there were none to claim.
  bool deliver_from(std::span<const Range> ranges, uint64_t bytes);
  // Whether a system call may now change `ranges`: nothing will be put there any more, other than
  // zeros for a later fault.
  bool has_made_way(std::span<const Range> ranges);

  // Makes each mapping that is owed pages like one that has some. A mapping with none that is
  // split, as by mprotect, may never merge again, and mremap of it would then fail.
  void prepare_mappings();
  // Puts `code` at the start of the parking page.
  void write_parking_page(std::string_view code);
  void unpark();

  bool is_gone() const;
  // Whether the userfaultfd is needed no more.
  bool is_complete();

 private:
  // These two need mutex_.
  Range take_stripe();
  void check_event(const uffd_msg& event);

  void read_messages();
  void answer_read_faults();
  void give_zeros(Range page);
  void deliver(std::span<const Range> claimed);
  void read_pages(std::span<const Range> ranges, MutableBytes out) const;
  void install(Range claimed, Bytes bytes);
  bool give_up_if_early(Range claimed);
  template <typename Request>
  int64_t persist(const Request& request);
  [[noreturn]] void fail_to_give(Address address, int64_t failure) const;

  const File userfault_;
  const ProcessRecord& image_;
  const uint64_t page_size_;
  const Hooks& hooks_;
  std::atomic<bool> all_registered_ = false;
  std::atomic<bool> has_lost_track_ = false;  // Then no page is given, until the process is killed.
  std::atomic<int> refused_ = 0;  // How many threads are in persist(), waiting for the kernel.

  std::mutex mutex_;  // Guards the rest. It is never held across a copy.
  Ledger ledger_;
  Range parking_page_;
  std::deque<Address> faults_;      // Read, and not yet looked at.
  std::multiset<Address> zeroing_;  // Faults that are being answered with zeros.
  std::vector<File> strays_;        // The userfaultfds of forks that should not have happened.
  // The addresses that each thread is filling. They end where a page table does, so that no two
  // threads wait for the lock of one.
  std::map<std::thread::id, Range> stripes_;
  Address cursor_;  // Where the next stripe starts.
};

}  // namespace memimg
