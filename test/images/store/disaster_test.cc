// Failing, dying and losing power at every single operation on the store.
#include <sys/wait.h>

#include <filesystem>
#include <mutex>
#include <set>

#include "criu-mem/operations/on_store.h"
#include "images/store/directory_store.h"
#include "test/support/recording.h"

namespace memimg::test {
namespace {

enum class Disaster {
  kFailure,   // The operation reports an error.
  kDeath,     // The process ends there.
  kPowerCut,  // And what was not synced is lost: file contents, new names and renames.
};

// A store that meets its disaster at the system call with the given number.
class DoomedStore : public DirectoryStore {
 public:
  DoomedStore(Disaster disaster, int countdown, bool renames_survive)
      : disaster_(disaster), countdown_(countdown), renames_survive_(renames_survive) {}

  bool make_directory(const std::string& path) override {
    return step([&] { return DirectoryStore::make_directory(path); });
  }
  File create(const std::string& path) override {
    return step([&] {
      File file = DirectoryStore::create(path);
      unsynced_contents_[file.status().st_ino] = File::duplicate(file.descriptor(), path);
      note_new_name(path);
      return file;
    });
  }
  void write(const File& file, uint64_t offset, Bytes data) override {
    step([&] {
      unsynced_contents_[file.status().st_ino] = File::duplicate(file.descriptor(), file.path());
      DirectoryStore::write(file, offset, data);
    });
  }
  void truncate(const File& file, uint64_t size) override {
    step([&] { DirectoryStore::truncate(file, size); });
  }
  void punch_hole(const File& file, Range range) override {
    step([&] { DirectoryStore::punch_hole(file, range); });
  }
  void flush(const std::string& path) override {
    step([&] {
      const ino_t inode = File::open(path).status().st_ino;
      unsynced_contents_.erase(inode);
      std::erase_if(unsynced_names_,
                    [&](const Name& name) { return name.directory.status().st_ino == inode; });
    });
  }
  bool symlink(const std::string& target, const std::string& path) override {
    return has_everything_ && step([&] {
             note_new_name(path);
             return DirectoryStore::symlink(target, path);
           });
  }
  bool link(const std::string& existing, const std::string& path) override {
    return has_everything_ && step([&] {
             note_new_name(path);
             return DirectoryStore::link(existing, path);
           });
  }
  void rename(const std::string& from, const std::string& to) override {
    calls_that_count_ = 3;
    step([&] {
      DirectoryStore::rename(from, to);
      note_rename(from, to, 0);
    });
  }
  bool exchange(const std::string& first, const std::string& second) override {
    return has_everything_ && step([&] {
             note_rename(first, second, RENAME_EXCHANGE);
             return DirectoryStore::exchange(first, second);
           });
  }
  void unlink(const std::string& path) override {
    step([&] { DirectoryStore::unlink(path); });
  }

  // No links of either kind, and no swapping of directories. Only renames then count, with the two
  // calls after each: the rest is as in any store.
  void lack_everything() { has_everything_ = false; }
  bool has_struck() const { return countdown_ <= 0; }

  void cut_power() {
    for (auto name = unsynced_names_.rbegin(); name != unsynced_names_.rend(); ++name) {
      const int directory = name->directory.descriptor();
      if (name->before.empty()) {
        unlinkat(directory, name->now.c_str(), 0);
      } else if (!renames_survive_) {
        renameat2(directory, name->now.c_str(), directory, name->before.c_str(), name->flags);
      }
    }
    for (const auto& [inode, file] : unsynced_contents_) file.truncate(0);
  }

 private:
  struct Name {
    File directory;
    std::string now;
    std::string before;  // Empty for a new one.
    unsigned flags = 0;
  };

  template <typename Operation>
  auto step(const Operation& operation) -> decltype(operation()) {
    const std::lock_guard lock(mutex_);
    if ((has_everything_ || calls_that_count_-- > 0) && --countdown_ == 0) {
      if (disaster_ == Disaster::kFailure) throw system_error(EIO, "cannot do it");
      if (disaster_ == Disaster::kPowerCut) cut_power();
      _exit(1);
    }
    return operation();
  }

  void note_new_name(const std::string& path) {
    unsynced_names_.push_back({File::open(directory_of(path)), name_of(path), "", 0});
  }
  void note_rename(const std::string& from, const std::string& to, unsigned flags) {
    unsynced_names_.push_back({File::open(directory_of(to)), name_of(to), name_of(from), flags});
  }

  std::mutex mutex_;
  Disaster disaster_;
  int countdown_;
  bool renames_survive_;
  bool has_everything_ = true;
  int calls_that_count_ = 0;
  std::map<ino_t, File> unsynced_contents_;
  std::vector<Name> unsynced_names_;
};

using StoreToUse = const std::shared_ptr<Store>&;
using Command = std::function<void(StoreToUse)>;

enum Ending { kUntouched = 0, kStruck = 1, kDoneAnyway = 2 };

// In a child, which can die for real.
Ending run_doomed(const Command& command, Disaster disaster, int countdown, bool renames_survive) {
  const pid_t child = fork();
  if (child == 0) {
    const auto store = std::make_shared<DoomedStore>(disaster, countdown, renames_survive);
    try {
      command(store);
    } catch (const Error&) {
      _exit(store->has_struck() ? kStruck : 99);
    }
    if (disaster == Disaster::kPowerCut) store->cut_power();
    _exit(store->has_struck() ? kDoneAnyway : kUntouched);
  }
  int status = 0;
  waitpid(child, &status, 0);
  REQUIRE((WIFEXITED(status) && WEXITSTATUS(status) <= kDoneAnyway));
  return static_cast<Ending>(WEXITSTATUS(status));
}

struct Scenario {
  Command command;
  Words must_survive;
  Words afterwards;  // All that is in the folder once the command has succeeded.
  bool makes_new = false;
};

void check_at_every_operation(Recording& recording, const Scenario& scenario) {
  const auto [disaster, renames_survive] =
      GENERATE(std::pair(Disaster::kFailure, true), std::pair(Disaster::kDeath, true),
               std::pair(Disaster::kPowerCut, true), std::pair(Disaster::kPowerCut, false));
  namespace fs = std::filesystem;
  const auto copy = fs::copy_options::recursive | fs::copy_options::copy_symlinks;
  fs::copy(recording.path(""), recording.scratch / "pristine", copy);
  for (int countdown = 1;; countdown += stride()) {
    CAPTURE(disaster, renames_survive, countdown);
    fs::remove_all(recording.path(""));
    fs::copy(recording.scratch / "pristine", recording.scratch / "chain", copy);
    const Ending ending = run_doomed(scenario.command, disaster, countdown, renames_survive);

    for (const std::string& name : scenario.must_survive) recording.check_exact(name);
    for (const std::string& name : list_directory(recording.path(""))) {
      if (!name.starts_with('.')) recording.check_exact_or_refused(name);
    }
    const bool appeared = status_of(recording.path("new")).has_value();
    if (scenario.makes_new && (appeared || ending != kStruck)) recording.check_exact("new");
    if (!appeared) scenario.command(local_store());
    REQUIRE(list_directory(recording.path("")) == scenario.afterwards);
    REQUIRE(verify(recording.path(scenario.afterwards.back())).faults.empty());
    if (ending == kUntouched) {
      CHECK(countdown > 5);
      return;
    }
  }
}

TEST_CASE("dump survives a disaster at any operation", "[store]") {
  Recording recording;
  recording.take_chain(1);
  recording.change();
  recording.remember("new");
  const Disabled disabled("bpf");  // It has no part in this, and takes time to load.
  DumpOptions options = storing(GENERATE(Compression::kNone, Compression::kLz4));
  options.capture.live = options.store.compression == Compression::kNone;
  options.store.parent = recording.path("1");
  check_at_every_operation(recording, {[&](StoreToUse store) {
                                         dump(store, recording.puppet.pid(), recording.path("new"),
                                              options);
                                       },
                                       {"1"},
                                       {"1", "new"},
                                       true});
}

TEST_CASE("import and flatten survive a disaster at any operation", "[store]") {
  Recording recording;
  recording.take_chain(2);
  recording.expected["new"] = recording.expected["2"];
  StoreOptions options;
  if (GENERATE(false, true)) options.parent = recording.path("1");
  const auto command = [&](StoreToUse store) {
    import_snapshot(store, Snapshot::open(recording.path("2")), recording.path("new"), options);
  };
  check_at_every_operation(recording, {command, {"1", "2"}, {"1", "2", "new"}, true});
}

TEST_CASE("dedup survives a disaster at any operation", "[store]") {
  Recording recording;
  recording.take_chain(3);
  check_at_every_operation(
      recording,
      {[&](StoreToUse store) { dedup(store, recording.path("3")); }, {"3"}, {"1", "2", "3"}});
}

TEST_CASE("prune survives a disaster at any operation", "[store]") {
  Recording recording;
  recording.take_chain(4, storing(Compression::kNone, /*share_pages=*/true));
  const PruneMethod method{GENERATE(Folding::kFlat, Folding::kOntoBase)};
  check_at_every_operation(recording, {[&](StoreToUse store) {
                                         prune(store, recording.path("4"), {2, false, {}}, method);
                                       },
                                       {"3", "4"},
                                       {"3", "4"}});
}

TEST_CASE("prune survives a disaster where directories cannot be swapped", "[store]") {
  Recording recording;
  recording.take_chain(3);
  const auto command = [&](StoreToUse store) {
    if (auto* doomed = dynamic_cast<DoomedStore*>(store.get())) doomed->lack_everything();
    prune(store, recording.path("3"), {2, false, {}});
  };
  check_at_every_operation(recording, {command, {"2", "3"}, {"2", "3"}});
}

TEST_CASE("a synced level survives a power cut, though its ancestors were not synced", "[store]") {
  Recording recording;
  recording.remember("3");
  const auto command = [&](StoreToUse store) {
    DumpOptions options;
    for (const std::string name : {"1", "2", "3"}) {
      options.store.sync = name == "3";
      options.store.parent =
          dump(store, recording.puppet.pid(), recording.path(name), options).directory;
    }
  };
  REQUIRE(run_doomed(command, Disaster::kPowerCut, INT_MAX, false) == kUntouched);
  recording.check_exact("3");
}

}  // namespace
}  // namespace memimg::test
