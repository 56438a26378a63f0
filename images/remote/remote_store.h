#pragma once

#include "images/remote/catalog.h"
#include "images/remote/chunk_cache.h"
#include "images/store/store.h"

namespace memimg {

// The checkpoints in registries and buckets, which it only reads. A place is URL#PIN, one level of
// the checkpoint at a URL; the URL alone is its newest. What a URL stands for is asked once.
class RemoteStore final : public Store {
 public:
  explicit RemoteStore(RemoteOptions options) : options_(std::move(options)) {}

  // What is at a URL: a checkpoint of ours, or else another program's manifest.
  struct Found {
    RemoteUrl url;
    std::shared_ptr<Repository> repository;
    std::optional<CheckpointManifest> ours;
    ManifestText other;
    std::string listed_by;  // The name that led to it, which for a pin may be any.
  };
  // Throws kNotFound if there is neither. It fetches no blob.
  Found look_up(const std::string& place) const;
  // The level at `place` and its ancestors, oldest first.
  std::vector<ChunkCache::LevelPointer> lineage(const std::string& place) const;

  // Why a prune could delete blobs of the levels that have been opened. Nothing if none could.
  std::optional<std::string> why_unheld() const;

  std::string locate(const std::string& place) const override;
  Status status(const std::string& place) const override;
  std::vector<std::string> list(const std::string& place) const override;
  std::shared_ptr<const Blob> open(const std::string& place, const std::string& name,
                                   Reach reach) const override;
  std::vector<FolderEntry> entries(const std::string& place, const Wanted& wanted) const override;
  std::optional<Parent> parent(const std::string& place) const override;
  uint64_t used_bytes(const std::string& place) const override;
  void await_threads() const override { cache_->settle(); }

 private:
  struct Link {
    std::shared_ptr<Repository> repository;
    PushedLevel blobs;
    std::string place;
    Link* parent = nullptr;
    // Once its index has been asked for, one of these is set.
    ChunkCache::LevelPointer level = nullptr;
    std::exception_ptr failure = nullptr;
  };

  // The hold on one checkpoint. Once it has been asked for, it has one of the last two at most.
  struct Holding {
    bool was_asked_for = false;
    Repository::Hold hold;
    std::string failure;
  };

  // These need mutex_.
  std::shared_ptr<Repository> repository_at(const RemoteUrl& url) const;
  const Found& fetch_manifest(const PinnedUrl& pinned) const;
  Link& link_at(const std::string& place) const;
  const ChunkCache::LevelPointer& level_of(Link& link) const;
  void fetch_index(Link& link, bool is_wanted_now) const;
  static void try_to_hold(const Found& found, Holding& holding);

  RemoteOptions options_;
  std::shared_ptr<ChunkCache> cache_ = std::make_shared<ChunkCache>();
  mutable std::mutex mutex_;
  mutable std::shared_ptr<const age::Identities> identities_;
  mutable std::map<std::string, std::shared_ptr<Repository>> repositories_;  // By their URLs.
  mutable std::map<std::string, Found> found_;  // By PinnedUrl::text().
  mutable std::map<std::string, Link> links_;   // By their places.
  // Last, so that they are let go before the cache cancels all requests.
  mutable std::map<const Found*, Holding> holdings_;
};

}  // namespace memimg
