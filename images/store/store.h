// A store keeps checkpoints. It is the only way to their files, and never looks inside one.
//
// A checkpoint is a set of named blobs at a place, and may name another place as its parent. A
// place is a name with slashes, like a key in a bucket; the part before the last is its folder.
#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "images/runs/folder_entry.h"

namespace memimg {

// The names that every store gives a meaning.
namespace names {

inline constexpr const char* kParent = "parent";
// The place, inside a checkpoint, of a parent that is embedded in it.
inline constexpr const char* kBase = "memimg-base";
// The folder, inside a checkpoint, of ancestors that came with it.
inline constexpr const char* kLevels = "memimg-levels";
// The alias, in a folder of numbered checkpoints, of the newest.
inline constexpr const char* kLatest = "latest";

// Whether it is kParent, in any form that a store or a copying tool gives that.
bool is_parent(const std::string& name);

}  // namespace names

enum class Durability { kSync, kNoSync };

// A checkpoint that is being written aside. Nobody sees it until publish(), and destroying it
// before that leaves nothing. Its blobs are thread-safe; it is not.
class Draft {
 public:
  Draft() = default;
  Draft(const Draft&) = delete;
  Draft& operator=(const Draft&) = delete;
  virtual ~Draft() = default;

  // Where it will be.
  virtual const std::string& place() const = 0;
  // What Store::Status will say of it.
  virtual uint64_t instance() const = 0;
  virtual uint64_t free_bytes() const = 0;
  // Of all its blobs but the shared ones.
  virtual uint64_t size() const = 0;

  // The blob stays usable after a rename or a removal, for as long as the store lasts.
  virtual std::shared_ptr<WritableBlob> create(const std::string& name) = 0;
  // Gives it, as `name`, the blob `theirs` of a published checkpoint, taking no more room. False if
  // the store cannot.
  virtual bool share(const std::string& name, const std::string& place,
                     const std::string& theirs) = 0;
  virtual void truncate(const std::string& name, uint64_t size) = 0;
  virtual void rename(const std::string& from, const std::string& to) = 0;
  virtual void remove(const std::string& name) = 0;

  // `place` may be a URL.
  virtual void set_parent(const std::string& place) = 0;
  // The same for a level inside it. Both are named as its blobs are, and "" is the draft itself.
  // The parent may be a URL instead.
  virtual void set_parent_of(const std::string& inner_folder,
                             const std::string& inner_parent_folder) = 0;
  // Makes these blobs of `place` a parent at names::kBase, which outlasts `place`. False, with
  // nothing changed, if they cannot be shared.
  virtual bool embed_parent(const std::string& place, const std::vector<std::string>& blobs) = 0;
  // Gives it a folder of the checkpoint that it is to replace.
  virtual void carry_over(const std::string& inner_folder) = 0;

  // Makes its contents durable.
  virtual void sync() = 0;
  // Puts it at its place in one step. With kSync, that step is durable too.
  virtual void publish(Durability durability) = 0;
};

// Somewhere that checkpoints are kept. Every method throws Error on failure. Thread-safe.
class Store {
 public:
  // Held until it is destroyed, or its process dies.
  using Lock = std::shared_ptr<const void>;

  struct Status {
    int64_t changed_ns = 0;  // When it last gained or lost a blob.
    uint64_t instance = 0;   // A number that a copy of the checkpoint does not share.
  };
  struct Parent {
    std::string as_written;
    std::optional<std::string> place;  // Nothing if it is gone, or at a URL.
  };
  enum class Reach {
    kAnywhere,
    kInside,  // For a blob that nothing vouches for: it may not stand for one outside its place.
  };
  enum class Sharing {
    kShared,
    kExclusive,  // Waits a while for others, and then throws kBusy.
    kExclusiveIfIdle,
  };
  enum class Mode {
    kCreate,
    kReplace,
    kMerge,  // Beside the blobs that are there. They come one by one, the last created last.
  };

  Store() = default;
  Store(const Store&) = delete;
  Store& operator=(const Store&) = delete;
  virtual ~Store() = default;

  // The one spelling of a place, which need not exist. Two places are the same if these are equal.
  virtual std::string locate(const std::string& place) const = 0;
  // What a list of levels shows for a located place.
  virtual std::string label(const std::string& place) const { return place; }
  // Throws if there is no such place.
  virtual Status status(const std::string& place) const = 0;
  // The sorted names of all that is there, blobs or not.
  virtual std::vector<std::string> list(const std::string& place) const = 0;
  // Null if there is no such blob. It reads nothing yet, and may outlive the store.
  virtual std::shared_ptr<const Blob> open(const std::string& place, const std::string& name,
                                           Reach reach) const = 0;
  // All that is under a place, at any depth, unless its name or a folder's above it is not
  // `wanted`.
  using Wanted = std::function<bool(const std::string& name)>;
  virtual std::vector<FolderEntry> entries(const std::string& place,
                                           const Wanted& wanted) const = 0;
  // Nothing if it names none.
  virtual std::optional<Parent> parent(const std::string& place) const = 0;
  // The space that its blobs take up, which holes do not.
  virtual uint64_t used_bytes(const std::string& place) const = 0;
  // Null if the place is gone, or if nobody can change this store.
  virtual Lock lock(const std::string& /*place*/, Sharing /*sharing*/) const { return nullptr; }
  // Programs such as CRIU take no lock. This waits, as lock() would, until none is seen to use
  // one of these places or a descendant of one.
  virtual void await_other_programs(const std::vector<std::string>& /*places*/,
                                    Sharing /*sharing*/) const {}

  // Waits until it has no thread at work, so that the caller may fork.
  virtual void await_threads() const {}

  // The rest changes the store. One that can only be read leaves them as they are, and they throw
  // kUnsupported.

  // With kCreate, the place must be free. Throws kBusy if another writer has begun there.
  virtual std::unique_ptr<Draft> begin(const std::string& place, Mode mode);
  // As begin() with kCreate, but the draft outlasts its writer unless it is published, and the next
  // call with the same `token` takes it up. Its create() keeps what a blob already has, and takes
  // names with slashes.
  virtual std::unique_ptr<Draft> resume(const std::string& place, const std::string& token);
  // Removes a checkpoint such that it is never seen half gone.
  virtual void remove(const std::string& place);
  // Throws if begin() with kReplace cannot work in this folder.
  virtual void check_can_replace(const std::string& folder);
  // Removes what a dead writer left for `place`, and finishes or undoes its replacing.
  virtual void sweep(const std::string& place);
  // Makes durable the contents of a checkpoint, and the names in a folder.
  virtual void sync(const std::string& place);
  virtual void sync_folder(const std::string& folder);

  // Adds or replaces one small blob of a published checkpoint, durably and in one step.
  virtual void replace(const std::string& place, const std::string& name, std::string_view bytes);
  // Throws if punch() cannot work, or would also change another checkpoint's blob, or a pinned one.
  virtual void check_can_punch(const std::string& place, const std::string& name);
  // Makes holes in a blob. Returns the bytes that this freed.
  virtual uint64_t punch(const std::string& place, const std::string& name, const RangeSet& holes);

  // Makes a folder, and keeps it for one writer. Null if another has it.
  virtual Lock claim(const std::string& folder);
  // Makes `alias` another name for the checkpoint `name` of the same folder, in one step.
  virtual void set_alias(const std::string& folder, const std::string& alias,
                         const std::string& name);
};

}  // namespace memimg
