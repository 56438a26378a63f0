// Pushes, watches, prunes and readers at once, while a proxy fails requests at random. The model is
// the list of what the target held at each checkpoint.
#include <future>
#include <set>

#include <memimg/remote.h>

#include "test/support/far_store.h"
#include "test/support/recording.h"

namespace memimg::test {
namespace {

class RemoteModel {
 public:
  RemoteModel(FarStore& far, uint64_t seed) : far_(far), random_(seed) {
    recording_.random.seed(seed);
    recording_.puppet.fill(recording_.arena, seed + 1);
  }

  void play_round() {
    const std::optional<Actor> read = choose_read();
    const Actor push = prepare_push();
    const Actor watch = prepare_watch();
    inject_faults();
    std::vector<std::future<void>> others;
    for (const Actor& actor : {push, watch}) others.push_back(start(actor));
    std::promise<void> has_pruned;
    has_pruned_ = has_pruned.get_future();
    if (read) others.push_back(start(*read));
    if (random_() % 4 != 0)
      start([&] { prune(far_.url(), {.keep = kKeep, .progress = {}}); }).get();
    has_pruned.set_value();
    far_.expire_prunes();
    for (std::future<void>& other : others) other.get();
    far_.proxy.set_rule({});
    CHECK(std::exchange(wrongs_, {}) == Words{});
    check_what_is_there();
  }

  void check_last_prune() {
    far_.push(take(), "last");
    prune(far_.url(), {.keep = kKeep, .progress = {}});
    const std::set<size_t> left = check_what_is_there();
    // The watch's own name may lag behind, and keep one more.
    CHECK(left.size() <= kKeep + 1);
    CHECK(left.contains(states_.size() - 1));
  }

 private:
  using Actor = std::function<void()>;
  static constexpr uint64_t kKeep = 2;

  // Changes the target, and returns the number of its new state.
  size_t change() {
    recording_.change();
    recording_.puppet.fill(pages(recording_.arena, 0), 1000 + states_.size());
    states_.push_back(recording_.puppet.memory(recording_.arena));
    return states_.size() - 1;
  }

  // Dumps a new state, at times as an increment, and returns where.
  std::string take() {
    DumpOptions options;
    options.store.sync = false;
    if (random_() % 2 == 0) options.store.parent = last_dump_;
    last_dump_ = recording_.path(std::to_string(change()));
    dump(recording_.puppet.pid(), last_dump_, options);
    return last_dump_;
  }

  Words any_recipients() { return random_() % 2 == 0 ? Words{far_.key.recipient} : Words{}; }

  Actor prepare_push() {
    const std::string source = take();
    PushOptions options;
    options.recipients = any_recipients();
    return [this, source, options, state = states_.size() - 1] {
      promise(push(source, far_.url(fmt::format("dump{}", state)), options).url, state);
    };
  }

  Actor prepare_watch() {
    // At times the node loses its disk.
    if (random_() % 3 == 0) ++disk_;
    WatchOptions options;
    options.count = 1;
    options.keep = 2;
    options.dump.store.sync = false;
    options.dump.capture.timeout = std::chrono::seconds(60);
    options.push = far_.url("node");
    options.recipients = any_recipients();
    options.on_pushed = [this, state = change()](const PushResult& result) {
      promise(result.url, state);
    };
    return [this, options, store = recording_.scratch / fmt::format("disk{}", disk_)] {
      watch(recording_.puppet.pid(), store, options);
    };
  }

  // It opens the checkpoint that is next to go, and reads it after the prune.
  std::optional<Actor> choose_read() {
    const auto oldest =
        std::ranges::min_element(promised_, {}, [](const auto& one) { return one.second; });
    if (oldest == promised_.end()) return std::nullopt;
    return [this, url = oldest->first, state = oldest->second] {
      std::optional<Snapshot> snapshot;
      try {
        snapshot = Snapshot::open(url, far_.opening());
      } catch (const Error& error) {
        if (error.code() != ErrorCode::kNotFound) throw;
        const std::lock_guard lock(mutex_);
        said_to_be_gone_.insert(url);
        return;
      }
      has_pruned_.wait();
      if (read_memory(*snapshot, recording_.arena) != states_[state])
        note_wrong(url + " has wrong bytes");
    };
  }

  void inject_faults() {
    far_.proxy.set_rule([random =
                             std::mt19937_64(random_())](const ProxiedRequest& request) mutable {
      const std::array<ProxyFault, 5> faults{
          {{.status = 503},
           {.status = 404, .body = "404 page not found"},
           {.status = 200, .headers = {{"content-type", "text/html"}}, .body = "<p>Back soon</p>"},
           {.cut_response_after = 0},
           // A reader that is refused its marker has no hold.
           {.status = contains(request.target, "/read-") ? 0 : 403}}};
      const size_t choice = random() % 100;
      return choice < faults.size()
                 ? faults[choice]
                 : ProxyFault{.delay = std::chrono::milliseconds(choice % 10 == 0 ? 15 : 0)};
    });
  }

  // An actor may fail, but must not blame the data, which nothing here damages.
  std::future<void> start(const Actor& actor) {
    return std::async(std::launch::async, [this, actor] {
      try {
        actor();
      } catch (const Error& error) {
        if (is_about_data(error)) note_wrong(error.what());
      }
    });
  }

  void promise(const std::string& url, size_t state) {
    const std::lock_guard lock(mutex_);
    // A number is free again once its whole series is pruned, which must then have been allowed.
    if (promised_.contains(url)) promised_[url + " as it was"] = promised_[url];
    promised_[url] = state;
  }

  void note_wrong(const std::string& what) {
    const std::lock_guard lock(mutex_);
    wrongs_.push_back(what);
  }

  // Returns the states that are there.
  std::set<size_t> check_what_is_there() {
    std::map<std::string, size_t> state_by_url;
    std::set<size_t> there;
    for (const PushedCheckpoint& one : list_pushed(far_.url(), {}).checkpoints) {
      CAPTURE(one.url);
      // Even a push that failed leaves a whole checkpoint, or none.
      const auto state = std::ranges::find(
          states_, read_memory(Snapshot::open(one.url, far_.opening()), recording_.arena));
      REQUIRE((state != states_.end()));
      there.insert(state_by_url[one.url] = state - states_.begin());
      CHECK_FALSE(said_to_be_gone_.contains(one.url));
    }
    std::erase_if(promised_, [&](const auto& promised) {
      CAPTURE(promised.first);
      const auto found = state_by_url.find(promised.first);
      const auto newer =
          static_cast<uint64_t>(std::distance(there.upper_bound(promised.second), there.end()));
      CHECK((found == state_by_url.end() ? newer >= kKeep : found->second == promised.second));
      return found == state_by_url.end();
    });
    said_to_be_gone_.clear();
    return there;
  }

  FarStore& far_;
  std::mt19937_64 random_;
  Recording recording_{128};
  Words states_;  // The arena, in the order of the checkpoints.
  std::string last_dump_;
  int disk_ = 0;
  std::shared_future<void> has_pruned_;

  std::mutex mutex_;                        // Guards what follows, during a round.
  std::map<std::string, size_t> promised_;  // The states that were pushed with success, by URL.
  std::set<std::string> said_to_be_gone_;
  Words wrongs_;
};

TEST_CASE("pushes, watches, prunes and readers under faults lose nothing",
          "[operations][threads]") {
  const auto [kind, server] = GENERATE(std::pair(FarStore::Kind::kRegistry, "docker-registry"),
                                       std::pair(FarStore::Kind::kBucket, "radosgw"),
                                       std::pair(FarStore::Kind::kMinio, "minio"));
  NEEDS(server, "age");
  FarStore far(kind);
  const uint64_t seed = static_cast<uint64_t>(repetitions(100)) * 3 + static_cast<uint64_t>(kind);
  RemoteModel model(far, seed);
  for (int round = 0; round < repetitions(8); ++round) {
    INFO(fmt::format("round {} with seed {}", round, seed));
    model.play_round();
  }
  model.check_last_prune();
}

}  // namespace
}  // namespace memimg::test
