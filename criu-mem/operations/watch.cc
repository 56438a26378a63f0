#include <sys/file.h>

#include <thread>

#include "criu-mem/checkpoint/checkpoint_reader.h"
#include "criu-mem/checkpoint/checkpoint_writer.h"
#include "criu-mem/operations/dump.h"
#include "criu-mem/operations/prune.h"
#include "images/util/input_limits.h"
#include "images/util/path.h"
#include "images/util/text.h"

namespace memimg {
namespace {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;

// The directory of numbered checkpoints, held against other watchers.
class Store {
 public:
  explicit Store(const std::string& path) : path_(canonical_path(path)) {
    if (Level::looks_like_one(path_))
      fail(ErrorCode::kInvalidArgument, "{} is a checkpoint; give the directory above it", path_);
    store_io().make_directories(path_);
    lock_ = File::open(path_, O_RDONLY | O_DIRECTORY);
    if (flock(lock_.descriptor(), LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK) {
      fail(ErrorCode::kBusy, "another watch is writing to {}; stop it or choose another directory",
           path_);
    }
    // The link is written after the checkpoint, so the numbers are what to believe.
    for (const std::string& name : list_directory(path_)) {
      if (const auto number = parse_number(name); number && name == name_for(*number))
        newest_ = std::max(newest_, *number);
    }
  }

  const std::string& path() const { return path_; }

  // Empty if there is none.
  std::string newest() const { return newest_ == 0 ? "" : path_ + "/" + name_for(newest_); }
  std::string next() const { return path_ + "/" + name_for(newest_ + 1); }

  void advance() {
    const std::string link = path_ + "/.latest.partial";
    store_io().remove(link);
    store_io().symlink(name_for(++newest_), link);
    store_io().rename(link, path_ + "/latest");
  }

 private:
  static std::string name_for(uint64_t number) { return fmt::format("{:06}", number); }

  std::string path_;
  File lock_;
  uint64_t newest_ = 0;
};

class Watcher {
 public:
  Watcher(int pid, const std::string& store, WatchOptions options)
      : options_(checked(std::move(options))),
        target_(std::make_shared<Target>(
            pid, options_.dump.capture,
            options_.on_crash ? Target::Use::kUntilCrash : Target::Use::kRepeatedly)),
        pid_(target_->pid()),
        started_at_(start_time()),
        store_(store) {
    if (!store_.newest().empty()) options_.dump.store.parent = store_.newest();
    chain_ = open_parent(options_.dump.store);
  }

  WatchEnd run() {
    for (uint64_t taken = 0;;) {
      Clock::time_point due = Clock::now() + options_.every;
      try {
        if (take_checkpoint() != 0) return WatchEnd::kTargetCrashed;
        if (++taken != options_.count) target_->audit(*chain_, options_.dump.store.progress);
      } catch (const Error& error) {
        target_->detach();  // Even at a fatal signal, which gets one try.
        if (error.code() == ErrorCode::kCancelled) return WatchEnd::kStopped;
        // Its memory goes a little before it shows as having exited.
        const auto deadline = Clock::now() + (error.code() == ErrorCode::kNotFound ? 2s : 0s);
        if (taken > 0 && wait_until([&] { return has_ended(); }, [&] { return deadline; }))
          return WatchEnd::kTargetExited;
        if (taken == 0 || error.code() != ErrorCode::kBusy) throw;
        if (options_.on_postponed) options_.on_postponed(error);
        due = Clock::now() + std::clamp<Clock::duration>(options_.every, 100ms, 1s);
      }
      if (taken == options_.count) return WatchEnd::kCountReached;
      if (const auto end = wait_for(due)) return *end;
    }
  }

 private:
  static WatchOptions checked(WatchOptions options) {
    if (options.count == 0 || options.keep == 0)
      fail(ErrorCode::kInvalidArgument, "the count and the number to keep must be at least 1");
    if (options.dump.auto_dedup && options.keep > 1) {
      fail(ErrorCode::kInvalidArgument,
           "dedup leaves only the newest checkpoint whole, so it cannot keep more; choose one");
    }
    options.dump.capture.live = true;
    return options;
  }

  uint64_t start_time() const {
    return ProcStat(try_read_proc(pid_, "stat").value_or("")).start_ticks();
  }

  bool has_ended() const {
    // Another process may have its pid by now.
    return start_time() != started_at_ || is_gone(pid_);
  }

  std::optional<WatchEnd> wait_for(Clock::time_point due) const {
    for (;;) {
      const auto request = options_.poll ? options_.poll() : WatchOptions::Request::kNone;
      if (target_->fatal_signal() != 0) return std::nullopt;
      if (request == WatchOptions::Request::kStop) return WatchEnd::kStopped;
      if (has_ended()) return WatchEnd::kTargetExited;
      if (request == WatchOptions::Request::kCheckpointNow || Clock::now() >= due)
        return std::nullopt;
      std::this_thread::sleep_until(std::min(due, Clock::now() + 10ms));
    }
  }

  // Returns the fatal signal that it caught the target at, or 0.
  int take_checkpoint() {
    if (chain_ && chain_->depth() + 1 >= limits::kChainDepth) begin_new_chain();
    StoreResult result = dump_onto_whole_chain();
    const int signal = target_->captured_signal();
    store_.advance();
    if (options_.keep || options_.dump.auto_dedup) {
      chain_ = nullptr;  // Our own lock would keep these out.
      if (options_.keep) prune_quietly(result);
      if (options_.dump.auto_dedup) dedup_after_dump(result);
    }
    if (chain_) {
      chain_->extend(result.directory);
    } else {
      chain_ = open_chain(result.directory);
    }
    if (options_.on_checkpoint) options_.on_checkpoint(result, signal);
    return signal;
  }

  void begin_new_chain() {
    chain_ = nullptr;
    target_->start_afresh();
  }

  // Someone may remove a level at any time, and then nothing that is built on it could be opened.
  StoreResult dump_onto_whole_chain() {
    std::string damage;
    try {
      return dump_target(*target_, store_.next(), options_.dump, chain_);
    } catch (const Error&) {
      damage = find_damage();
      if (damage.empty()) throw;
    }
    begin_new_chain();
    StoreResult result = dump_target(*target_, store_.next(), options_.dump, nullptr);
    result.warnings.push_back("this checkpoint begins a new chain: " + damage);
    return result;
  }

  std::string find_damage() const {
    try {
      if (chain_) chain_->check_still_there();
      return {};
    } catch (const Error& error) {
      return error.what();
    }
  }

  // A reader of the store only puts it off until the next checkpoint.
  void prune_quietly(StoreResult& result) const {
    try {
      prune_chain(
          result.directory, {*options_.keep, false, options_.dump.store.progress},
          {Folding::kOntoBase, Chain::Access::kModifyIfIdle,
           options_.dump.store.sync ? Durability::kSync : Durability::kNoSync, store_.path()});
    } catch (const Error& error) {
      if (error.code() == ErrorCode::kCancelled) return;
      result.warnings.push_back(fmt::format("old checkpoints are kept for now: {}", error.what()));
    }
  }

  WatchOptions options_;
  std::shared_ptr<Target> target_;
  int pid_;
  uint64_t started_at_;
  Store store_;
  std::shared_ptr<Chain> chain_;
};

}  // namespace

WatchEnd watch(int pid, const std::string& store, const WatchOptions& options) {
  return Watcher(pid, store, options).run();
}

}  // namespace memimg
