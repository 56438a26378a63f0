#pragma once

#include "images/remote/routing_store.h"
#include "images/remote/uploader.h"

namespace memimg {

// The URL at which a chain would go on, had it been opened that far. Empty if there is none.
std::string parent_url_of(const Chain& chain);

// Pushes chains to one repository, and remembers which levels are there.
class Pusher {
 public:
  // Opens the chain, as far as it is not at a URL of its own. It is asked more than once, and its
  // lock is let go before any wait for the network.
  using OpenChain = std::function<std::shared_ptr<Chain>()>;

  struct Outcome {
    std::string digest;
    size_t levels = 0;
    size_t levels_sent = 0;
    uint64_t bytes_sent = 0;
    std::vector<std::string> warnings;
  };

  // `store` says which parents' URLs may be followed.
  Pusher(std::shared_ptr<Repository> repository, age::Recipients recipients,
         std::shared_ptr<const RoutingStore> store);

  Repository& repository() const { return *repository_; }

  // The chain's newest level gets all of `names`. Only a watch gives more than one: a number, for
  // which this may throw NumberTaken, and then its own name.
  Outcome push(const OpenChain& open, const std::vector<std::string>& names,
               const Progress& progress);
  // A checkpoint of another repository, or of this one, blob for blob.
  Outcome mirror(const RemoteStore::Found& source, const std::vector<std::string>& names,
                 const Progress& progress);

 private:
  // What a chain is, seen in one opening.
  struct Outline {
    std::vector<LevelTags> tags;  // Oldest first.
    std::string base;             // The URL of the oldest one's parent, if it has one.
  };
  struct Plan;

  Outline outline_of(const Chain& chain) const;
  const PushedLevel* find(const LevelTags& tags) const;
  bool knows(std::span<const LevelTags> levels) const;
  void search(const Outline& outline, const std::string& name);
  void find_base(const std::string& url, Uploader& uploader);
  void copy_base(const std::string& url, Uploader& uploader);
  std::optional<size_t> level_to_build_on(const Chain& chain, const Outline& outline) const;
  Plan make_plan(std::shared_ptr<Chain> chain) const;
  bool publish(const CheckpointManifest& manifest, const std::vector<std::string>& names,
               Uploader& uploader);
  [[noreturn]] void fail_losing_blobs() const;
  Outcome outcome_of(const CheckpointManifest& manifest, const Uploader& uploader);
  std::string note_key(const Outline& outline) const;

  std::shared_ptr<Repository> repository_;
  age::Recipients recipients_;
  std::shared_ptr<const RoutingStore> store_;
  std::map<std::string, PushedLevel> known_;  // By their tags.
  // The name that it last gave those.
  std::string basis_;
  std::string base_url_;
  std::vector<PushedLevel> base_;
  // The last checkpoint that it pushed, and the id of its newest level.
  CheckpointManifest last_;
  std::string last_id_;
  bool has_warned_ = false;
};

}  // namespace memimg
