
#include <thread>

#include "criu-mem/checkpoint/chains.h"
#include "criu-mem/checkpoint/checkpoint_writer.h"
#include "criu-mem/operations/dump.h"
#include "criu-mem/operations/on_store.h"
#include "criu-mem/operations/removal.h"
#include "criu-mem/operations/series.h"
#include "criu-mem/operations/shipper.h"
#include "images/util/input_limits.h"
#include "images/util/path.h"
#include "images/util/text.h"

namespace memimg {
namespace {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;

// A folder of numbered checkpoints, held against other watchers.
class Series {
 public:
  Series(Store& store, const std::string& folder) : store_(store), folder_(store.locate(folder)) {
    if (Level::looks_like_one(store, folder_))
      fail(ErrorCode::kInvalidArgument, "{} is a checkpoint; give the directory above it", folder_);
    claim_ = store.claim(folder_);
    if (!claim_) {
      fail(ErrorCode::kBusy, "another watch is writing to {}; stop it or choose another directory",
           folder_);
    }
    if (!restore_alias(store, folder_)) {
      fail(ErrorCode::kInvalidArgument,
           "{}/{} is a checkpoint of its own, not a link; move it away", folder_, names::kLatest);
    }
    // The alias is set after the checkpoint is published, so the numbers are what to believe.
    if (const std::vector<uint64_t> all = numbers(); !all.empty()) newest_ = all.front();
  }

  const std::string& folder() const { return folder_; }

  uint64_t newest_number() const { return newest_; }
  // Empty if there is none.
  std::string newest() const { return newest_ == 0 ? "" : join_path(folder_, name_for(newest_)); }
  std::string next() const { return join_path(folder_, name_for(newest_ + 1)); }

  void advance() { store_.set_alias(folder_, names::kLatest, name_for(++newest_)); }

  // Removes the chains that the watch has left, as far as the newest `keep` checkpoints do not need
  // them.
  void remove_abandoned(uint64_t keep) const {
    std::vector<std::string> old;
    uint64_t newer = 0;
    for (const uint64_t number : numbers()) {
      const std::string place = join_path(folder_, name_for(number));
      if (store_.locate(place) == place && Level::looks_like_one(store_, place) && newer++ >= keep)
        old.push_back(place);
    }
    remove_unneeded(store_, old);
  }

 private:
  static std::string name_for(uint64_t number) { return fmt::format("{:06}", number); }

  // Highest first.
  std::vector<uint64_t> numbers() const {
    std::vector<uint64_t> found;
    for (const std::string& name : store_.list(folder_)) {
      if (const auto number = parse_number(name); number && name == name_for(*number))
        found.push_back(*number);
    }
    std::ranges::sort(found, std::greater());
    return found;
  }

  Store& store_;
  std::string folder_;
  Store::Lock claim_;
  uint64_t newest_ = 0;
};

// One watch: live dumps into a series, until something ends it.
class Watcher {
 public:
  Watcher(std::shared_ptr<Store> store, int pid, const std::string& folder, WatchOptions options)
      : options_(checked(std::move(options))),
        capture_(pid, options_.dump.capture,
                 options_.on_crash ? LiveCapture::Use::kUntilCrash : LiveCapture::Use::kRepeatedly),
        pid_(capture_.target().pid()),
        started_at_(start_time()),
        store_(std::move(store)),
        series_(*store_, folder) {
    if (options_.keep) store_->check_can_replace(series_.folder());
    chain_ = series_.newest().empty() ? open_parent(store_, options_.dump.store)
                                      : reopen(series_.newest());
    if (!options_.push.empty()) shipper_.emplace(options_);
  }

  WatchEnd run() {
    const WatchEnd end = take_checkpoints();
    if (!shipper_) return end;
    capture_.detach();
    shipper_->finish();
    return end;
  }

 private:
  WatchEnd take_checkpoints() {
    for (uint64_t taken = 0;;) {
      Clock::time_point due = Clock::now() + options_.every;
      try {
        if (take_checkpoint() != 0) return WatchEnd::kTargetCrashed;
        if (++taken != options_.count) audit();
      } catch (const Error& error) {
        capture_.detach();  // Even at a fatal signal, which gets one try.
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

  static WatchOptions checked(WatchOptions options) {
    if (options.count == 0 || options.keep == 0)
      fail(ErrorCode::kInvalidArgument, "the count and the number to keep must be at least 1");
    if (options.dump.auto_dedup && options.keep > 1) {
      fail(ErrorCode::kInvalidArgument,
           "dedup leaves only the newest checkpoint whole, so it cannot keep more; choose one");
    }
    if (options.push.empty() && !options.recipients.empty())
      fail(ErrorCode::kInvalidArgument, "only what is pushed is encrypted, and nothing would be");
    options.dump.capture.live = true;
    return options;
  }

  // Null if the chain goes on at a URL that is gone or out of reach. Checkpoints must not stop for
  // it.
  std::shared_ptr<Chain> reopen(const std::string& place) {
    options_.dump.store.parent = place;
    try {
      return open_parent(store_, options_.dump.store);
    } catch (const Error& error) {
      const bool is_out_of_reach = dynamic_cast<const Unreachable*>(&error) != nullptr &&
                                   error.code() != ErrorCode::kCancelled;
      if (error.code() != ErrorCode::kNotFound && !is_out_of_reach) throw;
      if (parent_url_of(*open_to_push(place)).empty()) throw;
      why_new_chain_ = error.what();
      return nullptr;
    }
  }

  uint64_t start_time() const {
    return ProcStat(try_read_proc(pid_, "stat").value_or("")).start_ticks();
  }

  bool has_ended() const {
    // Another process may have its pid by now.
    return start_time() != started_at_ || is_gone(pid_);
  }

  std::optional<WatchEnd> wait_for(Clock::time_point due) {
    for (;;) {
      if (shipper_) shipper_->deliver_news();
      const auto request = options_.poll ? options_.poll() : WatchOptions::Request::kNone;
      if (capture_.target().fatal_signal() != 0) return std::nullopt;
      if (request == WatchOptions::Request::kStop) return WatchEnd::kStopped;
      if (has_ended()) return WatchEnd::kTargetExited;
      if (request == WatchOptions::Request::kCheckpointNow || Clock::now() >= due)
        return std::nullopt;
      std::this_thread::sleep_until(std::min(due, Clock::now() + 10ms));
    }
  }

  // A pushed checkpoint keeps all its ancestors there, so only a new chain lets those be pruned.
  bool is_long_enough(const Chain& chain) const {
    constexpr size_t kShortestPushed = 64;
    constexpr size_t kLongestPushed = 2000;
    if (!shipper_ || options_.keep) return chain.depth() + 1 >= limits::kChainDepth;
    uint64_t in_increments = 0;
    for (size_t i = 0; i + 1 < chain.depth(); ++i)
      in_increments += chain.level(i).manifest().pages_stored();
    const uint64_t in_first = chain.level(chain.depth() - 1).manifest().pages_stored();
    return chain.depth() >= (in_increments > in_first ? kShortestPushed : kLongestPushed);
  }

  // Returns the fatal signal that it caught the target at, or 0.
  int take_checkpoint() {
    if (chain_ && is_long_enough(*chain_)) begin_new_chain();
    if (shipper_ && shipper_->unpushable() >= first_of_chain_) {
      why_new_chain_ = "the last one cannot be pushed";
      begin_new_chain();
    }
    StoreResult result = dump_onto_whole_chain();
    if (!why_new_chain_.empty())
      result.warnings.push_back("this checkpoint begins a new chain: " +
                                std::exchange(why_new_chain_, {}));
    const int signal = capture_.captured_signal();
    series_.advance();
    if (options_.keep || options_.dump.auto_dedup) {
      chain_ = nullptr;  // Our own lock would keep these out.
      if (options_.keep) prune_quietly(result);
      if (options_.dump.auto_dedup) dedup_after_dump(store_, result);
    }
    if (chain_) {
      chain_->extend(result.directory);
    } else {
      chain_ = reopen(result.directory);
      if (!chain_) begin_new_chain();
    }
    if (shipper_) shipper_->add(result.directory, series_.newest_number());
    if (options_.on_checkpoint) options_.on_checkpoint(result, signal);
    return signal;
  }

  void audit() {
    if (!chain_) return;
    capture_.audit(
        [&](const std::string& page_set) -> const RunMap& { return chain_->resolve(page_set); },
        chain_->hasher(), options_.dump.store.progress);
  }

  void begin_new_chain() {
    chain_ = nullptr;
    first_of_chain_ = series_.newest_number() + 1;
    capture_.start_afresh();
  }

  // Someone may remove a level at any time, and then nothing that is built on it could be opened.
  StoreResult dump_onto_whole_chain() {
    try {
      return dump_live(capture_, *store_, series_.next(), options_.dump.store, chain_);
    } catch (const Error&) {
      why_new_chain_ = find_damage();
      if (why_new_chain_.empty()) throw;
    }
    begin_new_chain();
    return dump_live(capture_, *store_, series_.next(), options_.dump.store, nullptr);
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
      prune(store_, result.directory, {*options_.keep, false, options_.dump.store.progress},
            {Folding::kOntoBase, Chain::Access::kModifyIfIdle,
             options_.dump.store.sync ? Durability::kSync : Durability::kNoSync, series_.folder()});
      series_.remove_abandoned(*options_.keep);
    } catch (const Error& error) {
      if (error.code() == ErrorCode::kCancelled) return;
      result.warnings.push_back(fmt::format("old checkpoints are kept for now: {}", error.what()));
    }
  }

  WatchOptions options_;
  LiveCapture capture_;
  int pid_;
  uint64_t started_at_;
  std::shared_ptr<Store> store_;
  Series series_;
  std::shared_ptr<Chain> chain_;
  uint64_t first_of_chain_ = 1;  // No number before this is in the chain.
  std::string why_new_chain_;    // Until the next checkpoint has told of it.
  std::optional<Shipper> shipper_;
};

}  // namespace

WatchEnd watch(const std::shared_ptr<Store>& store, int pid, const std::string& folder,
               const WatchOptions& options) {
  return Watcher(store, pid, folder, options).run();
}

}  // namespace memimg
