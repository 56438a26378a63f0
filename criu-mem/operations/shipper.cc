#include "criu-mem/operations/shipper.h"

#include <sys/resource.h>
#include <unistd.h>

#include "criu-mem/operations/on_store.h"

namespace memimg {
namespace {

RemoteOptions cancelled_by(const std::atomic<bool>& flag, RemoteOptions options) {
  options.is_cancelled = [&flag] { return flag.load(); };
  return options;
}

}  // namespace

Shipper::Shipper(const WatchOptions& options)
    : options_(options),
      url_(RemoteUrl::parse(options.push)),
      pusher_(make_pusher(url_, options.recipients,
                          cancelled_by(is_abandoned_, options.dump.store.remote))),
      thread_([this] { work(); }) {}

Shipper::~Shipper() {
  const std::lock_guard lock(mutex_);
  is_abandoned_ = true;
  changed_.notify_all();
}

void Shipper::add(std::string place, uint64_t number) {
  const std::lock_guard lock(mutex_);
  waiting_.push_back({std::move(place), number});
  changed_.notify_all();
}

void Shipper::deliver_news() {
  std::unique_lock lock(mutex_);
  const auto news = std::exchange(news_, {});
  lock.unlock();
  for (const auto& one : news) {
    if (const auto* result = std::get_if<PushResult>(&one); result && options_.on_pushed)
      options_.on_pushed(*result);
    if (const auto* error = std::get_if<Error>(&one); error && options_.on_push_postponed)
      options_.on_push_postponed(*error);
  }
}

void Shipper::finish() {
  std::unique_lock lock(mutex_);
  is_finishing_ = true;
  changed_.notify_all();
  while (!news_.empty() || (!waiting_.empty() && !has_given_up_)) {
    if (news_.empty()) changed_.wait(lock);
    lock.unlock();
    deliver_news();
    lock.lock();
  }
  if (unpushed_) throw Error(*unpushed_);
}

void Shipper::work() {
  using namespace std::chrono_literals;
  // A freeze lasts longer if it has to share the cores. The threads that this one starts inherit
  // it.
  constexpr int kNicer = 10;
  setpriority(PRIO_PROCESS, gettid(), getpriority(PRIO_PROCESS, gettid()) + kNicer);
  auto pause = 1s;
  std::unique_lock lock(mutex_);
  while (!has_given_up_) {
    changed_.wait(lock, [&] { return is_abandoned_ || !waiting_.empty(); });
    if (is_abandoned_) return;
    const Waiting next = waiting_.front();
    const bool is_last_try = is_finishing_;
    lock.unlock();
    std::optional<PushResult> result;
    std::optional<Error> failure;
    bool is_hopeless = false;
    try {
      result = ship(next);
    } catch (const Unpushable& error) {
      is_hopeless = true;
      failure = Error(error.code(), fmt::format("{} is skipped: {}", next.place, error.what()));
      // Dedup has left a newer one whole. Any other fault will be in that too.
      if (error.code() != ErrorCode::kMissingMemory) unpushable_ = next.number;
    } catch (const Error& error) {
      failure = error;
    } catch (const std::exception& error) {
      failure = Error(ErrorCode::kIo, error.what());
    }
    lock.lock();
    if (result) news_.emplace_back(std::move(*result));
    if (!result && !failure) ++missed_;
    if (!failure || is_hopeless) {
      waiting_.pop_front();
      unpushed_ = failure;
    } else if (is_last_try) {
      has_given_up_ = true;
      unpushed_ = Error(failure->code(), fmt::format("{} is stored but not pushed: {}",
                                                     waiting_.back().place, failure->what()));
    }
    if (failure && !has_given_up_) news_.emplace_back(*failure);
    changed_.notify_all();
    if (!failure || is_hopeless) {
      pause = 1s;
    } else {
      changed_.wait_for(lock, pause, [&] { return is_abandoned_ || is_finishing_; });
      pause = std::min(2 * pause, 10s);
    }
  }
}

// After a push that failed there is no telling, as that may have moved the name.
bool Shipper::has_rival() {
  if (last_digest_.empty()) return false;
  const std::optional<ManifestText> newest = pusher_.repository().manifest(url_.or_latest().name);
  const std::string ours = std::exchange(last_digest_, {});
  return newest && newest->digest() != ours;
}

uint64_t Shipper::first_free_number() {
  if (has_rival()) {
    rival_is_untold_ = true;
    last_number_.reset();
  }
  // It must not take the names of an earlier watch, or of a rival.
  if (!last_number_) last_number_ = highest_in_series(pusher_.repository(), url_);
  return *last_number_ + 1;
}

void Shipper::add_warnings(const RemoteUrl& pushed, std::vector<std::string>& warnings) {
  if (std::exchange(rival_is_untold_, false)) {
    warnings.push_back(fmt::format(
        "something else pushes to {}, and may replace checkpoints; give each watch its own name",
        url_.or_latest().text()));
  }
  if (const uint64_t missed = std::exchange(missed_, 0); missed > 0) {
    warnings.push_back(
        fmt::format("{} of the checkpoints before {} had left the store unpushed; keep more",
                    missed, pushed.text()));
  }
}

std::optional<PushResult> Shipper::ship(const Waiting& checkpoint) {
  const auto start = std::chrono::steady_clock::now();
  const auto is_gone = [&] { return !Level::looks_like_one(*local_store(), checkpoint.place); };
  if (is_gone()) return std::nullopt;
  // A listing can be stale, a rival quicker, or a push that seemed to fail have worked.
  constexpr int kMostNumbersTried = 100;
  uint64_t number = std::max(checkpoint.number, first_free_number());
  for (int tried = 1;; ++tried) {
    const RemoteUrl url = url_.named(name_in_series(url_.name, number));
    try {
      Pusher::Outcome outcome = pusher_.push([&] { return open_to_push(checkpoint.place); },
                                             {url.name, url_.or_latest().name}, {});
      last_number_ = number;
      last_digest_ = outcome.digest;
      add_warnings(url, outcome.warnings);
      return result_of(std::move(outcome), url, start);
    } catch (const NumberTaken&) {
      last_number_ = std::max(number, highest_in_series(pusher_.repository(), url_));
      if (tried == kMostNumbersTried) throw;
      number = *last_number_ + 1;
    } catch (const Unpushable&) {
      if (is_gone()) return std::nullopt;
      throw;
    }
  }
}

}  // namespace memimg
