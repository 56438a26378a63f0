#pragma once

#include <deque>
#include <map>
#include <memory>
#include <mutex>
#include <optional>

#include "images/format/level.h"
#include "images/format/page_file.h"
#include "images/runs/run_map.h"

namespace memimg {

// A checkpoint and its ancestors. Thread-safe, apart from extend().
//
// It holds a lock on the oldest level, which every checkpoint of a family reaches:
// shared by readers, exclusive for those who take pages away.
class Chain {
 public:
  enum class Access {
    kRead,
    kSalvage,  // An ancestor or a page that is damaged, gone or out of reach is missing memory.
    kModify,   // Waits a while for readers, then throws kBusy.
    kModifyIfIdle,
  };

  // `page_size_of` is asked when the newest level is CRIU's, which does not record it.
  using PageSizeOf = uint64_t(const Level&);
  Chain(std::shared_ptr<Store> store, const std::string& place, Access access,
        PageSizeOf& page_size_of);

  Store& store() const { return *store_; }
  Access access() const { return access_; }

  // Level 0 is the newest.
  size_t depth() const { return levels_.size(); }
  // How many come before the first that is at a URL. Only those can be changed.
  size_t local_depth() const;
  const Level& level(size_t index) const { return levels_[index].level; }
  uint64_t page_size() const { return hasher_->page_size(); }
  // With the key of the newest level that has one; a new key if all are CRIU's.
  const PageHasher& hasher() const { return *hasher_; }
  // Why the oldest level's parent could not be opened, if it names one.
  const std::optional<Error>& broken_link() const { return broken_link_; }
  // Whether that parent was only out of reach, and so may be sound.
  bool is_parent_unreachable() const { return is_parent_unreachable_; }
  // Throws broken_link(), as Unreachable if it is that.
  [[noreturn]] void fail_broken_link() const;

  // The set's memory as of the newest level: one flat map, empty if the level has no such set.
  const RunMap& resolve(const std::string& page_set);
  // The same for an older level, not remembered.
  RunMap resolve_at(size_t level, const std::string& page_set);

  // Whole pages of a set, as they were at one level.
  struct Window {
    std::string page_set;
    RangeSet pages;
    std::optional<size_t> level = {};  // Nothing until it is first moved.
    RunMap listed = {};                // What a child may leave to that level.
  };
  // Moves it to `level`, and returns what resolve_at() has there. From that level's parent, the
  // cost does not grow with the depth.
  RunMap move_window(Window& window, size_t level);

  struct OpenPageSet {
    Pagemap pagemap;
    const PageFile& file;

    // Just the pages that this level itself stores.
    RunMap stored() const;
  };
  OpenPageSet open_page_set(size_t level, const std::string& page_set);

  // Loads the hashes of the newest level's memory, so that no freeze has to wait for them.
  void preload_hashes();

  // The pages files of CRIU's that have been opened so far.
  std::vector<const PageFile*> unhashed_files() const;

  // Pins the pages files that have been opened, and lets go of the lock. It does nothing if they
  // are too many, or if CRIU took a level, as memory is then in other images too.
  void detach();

  // Throws kNotFound if someone has removed a level, which no lock prevents.
  void check_still_there() const;
  // Makes level `first` and its ancestors durable. They may have been written without a sync.
  void sync(size_t first) const;

  // Makes a child of the newest level the newest, at a cost that does not grow with the depth.
  void extend(const std::string& child_place);

 private:
  struct Link {
    Level level;
    std::map<std::string, std::unique_ptr<PageFile>> files;
  };
  struct Entry;
  using Entries = std::vector<Entry>;

  void walk(const std::string& place);
  // `found` is where the search of this machine's directories led, if anywhere.
  Level open_parent_of(const Level& child, std::optional<std::string> found) const;
  // Until CRIU, which takes no lock, is not reading any level.
  void await_restores() const;
  Entries load(size_t level, const std::string& page_set, RunMap* omitted);
  // All that a level lists, and apart from that what it knows to be missing.
  RunMap flatten(size_t level, const std::string& page_set, RunMap& omitted);
  RunMap follow_references(const Entries& entries);
  RunMap to_runs(const Entries& entries, const std::string& page_set, const RunMap* parent);
  Run unresolved(Range range, const std::string& page_set) const;

  std::shared_ptr<Store> store_;
  Access access_;
  Store::Lock lock_;
  mutable std::atomic<int64_t> whole_at_ns_;  // When every level was last known to be there.
  std::deque<Link> levels_;
  std::optional<Error> broken_link_;
  bool is_parent_unreachable_ = false;
  std::optional<PageHasher> hasher_;
  mutable std::recursive_mutex mutex_;  // Guards what follows, and the files of each level.
  std::map<std::string, RunMap> resolved_;
  // The references of entries that are being resolved, with levels counted from the newest.
  std::vector<std::pair<PageReference, size_t>> references_;
};

}  // namespace memimg
