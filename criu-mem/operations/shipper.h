#pragma once

#include <condition_variable>
#include <deque>
#include <thread>
#include <variant>

#include <memimg/checkpoint.h>

#include "criu-mem/operations/push.h"

namespace memimg {

// Pushes a watch's checkpoints in their order, on a thread of its own, so that the watch never
// waits for the network. What fails is tried again until it works, or a prune has removed it.
class Shipper {
 public:
  // `options` must outlive it. Its callbacks are called only from deliver_news() and finish().
  explicit Shipper(const WatchOptions& options);
  Shipper(const Shipper&) = delete;
  Shipper& operator=(const Shipper&) = delete;
  ~Shipper();

  void add(std::string place, uint64_t number);
  void deliver_news();
  // The number of the newest checkpoint on which nothing that is built could be pushed, or 0.
  uint64_t unpushable() const { return unpushable_; }
  // Waits for all that is left, and throws if that fails.
  void finish();

 private:
  struct Waiting {
    std::string place;
    uint64_t number;
  };

  void work();
  // Whether someone else has pushed to the watch's name since its last push.
  bool has_rival();
  uint64_t first_free_number();
  // Of what went wrong since the push before.
  void add_warnings(const RemoteUrl& pushed, std::vector<std::string>& warnings);
  // Nothing if the checkpoint is gone.
  std::optional<PushResult> ship(const Waiting& checkpoint);

  const WatchOptions& options_;
  RemoteUrl url_;
  std::atomic<bool> is_abandoned_ = false;
  std::atomic<uint64_t> unpushable_ = 0;
  Pusher pusher_;
  std::optional<uint64_t> last_number_;  // In the repository's series.
  std::string last_digest_;
  bool rival_is_untold_ = false;
  uint64_t missed_ = 0;  // Checkpoints that were gone at their turn, since the last push.

  std::mutex mutex_;  // Guards what follows.
  std::condition_variable changed_;
  std::deque<Waiting> waiting_;
  std::vector<std::variant<PushResult, Error>> news_;
  bool is_finishing_ = false;
  bool has_given_up_ = false;
  std::optional<Error> unpushed_;  // Why the last checkpoint that it dealt with is not there.
  std::jthread thread_;
};

}  // namespace memimg
