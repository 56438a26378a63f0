#include "images/remote/pusher.h"

#include <sys/resource.h>

#include "images/remote/notes.h"

namespace memimg {
namespace {

// How often a push starts over because a prune or a collector took blobs that it counted on.
constexpr int kPublishTries = 3;

void check_manifest_fits(size_t levels, size_t parts, const std::string& where) {
  // A little over what their descriptors take.
  if (levels * 230 + parts * 155 + kKiB <= OciManifest::kMostBytes) return;
  fail(ErrorCode::kUnsupported,
       "the chain has {} levels in {} blobs, which a manifest for {} cannot list; prune it first",
       levels, levels + parts, where);
}

// CRIU's levels often keep a link that nothing needs.
bool needs_parent(const Level& level, uint64_t page_size) {
  return level.ours() || std::ranges::any_of(level.page_sets(), [&](const std::string& name) {
           const Pagemap map =
               parse_pagemap(level.open(names::pagemap(name), Magic::kPagemap), page_size);
           return std::ranges::count(map.entries, Placement::kInParent, &PagemapEntry::placement) >
                  0;
         });
}

bool try_to_pin(const std::vector<OutgoingLevel>& levels) {
  rlimit descriptors{};
  getrlimit(RLIMIT_NOFILE, &descriptors);
  size_t count = 0;
  for (const OutgoingLevel& level : levels) count += level.blobs.size();
  return count <= descriptors.rlim_cur / 4 &&
         std::ranges::all_of(levels, [](const OutgoingLevel& level) {
           return std::ranges::all_of(level.blobs, &Blob::pin);
         });
}

}  // namespace

// A manifest, and the levels to send for the gaps in it.
struct Pusher::Plan {
  CheckpointManifest manifest;
  std::string newest_id;
  std::vector<OutgoingLevel> outgoing;
  std::vector<size_t> gaps;      // Where each of those goes in the manifest.
  std::shared_ptr<Chain> chain;  // Null once their files are sure to stay without its lock.
};

Pusher::Pusher(std::shared_ptr<Repository> repository, age::Recipients recipients,
               std::shared_ptr<const RoutingStore> store)
    : repository_(std::move(repository)),
      recipients_(std::move(recipients)),
      store_(std::move(store)) {}

Pusher::Outline Pusher::outline_of(const Chain& chain) const {
  Outline outline;
  for (size_t i = chain.depth(); i-- > 0;)
    outline.tags.push_back(tag_of(chain.level(i), recipients_));
  const Level& oldest = chain.level(chain.depth() - 1);
  if (const std::optional<Error>& broken = chain.broken_link()) {
    const std::string named =
        chain.store().parent(oldest.place()).value_or(Store::Parent()).as_written;
    if (is_url(named)) {
      outline.base = named;
    } else if (needs_parent(oldest, chain.page_size())) {
      throw Error(*broken);
    }
  }
  return outline;
}

bool Pusher::knows(std::span<const std::string> tags) const {
  return std::ranges::all_of(tags, [&](const std::string& tag) { return known_.contains(tag); });
}

std::string Pusher::note_key(const Outline& outline) const {
  return repository_->url().text() + " " + outline.tags.front();
}

// Looks through manifests for the chain's levels, first where they are likely to be.
void Pusher::search(const Outline& outline, const std::string& name) {
  const std::set<std::string> wanted(outline.tags.begin(), outline.tags.end());
  // A plain level is also found by its digests, at the cost of reading it.
  const size_t enough = outline.tags.size() - (outline.tags.size() > 1 || recipients_.keys.empty());
  const auto lacks_some = [&] { return !knows(std::span(outline.tags).first(enough)); };
  const auto learn = [&](const NamedCheckpoint& checkpoint) {
    for (const PushedLevel& level : checkpoint.manifest.levels) {
      if (wanted.contains(level.tag) && known_.emplace(level.tag, level).second)
        basis_ = checkpoint.name;
    }
  };
  std::vector<std::string> likely{name};
  if (const auto noted = Notes::pushes().read(note_key(outline)); noted && *noted != name)
    likely.push_back(*noted);
  visit_checkpoints(*repository_, likely, [&](const NamedCheckpoint& checkpoint) {
    learn(checkpoint);
    return true;
  });
  if (!lacks_some()) return;
  visit_checkpoints(*repository_, names_near(*repository_, name),
                    [&](const NamedCheckpoint& checkpoint) {
                      learn(checkpoint);
                      return lacks_some();
                    });
}

// Its levels are taken as they are, so a node needs no key to push what it has built on them.
void Pusher::find_base(const std::string& url, Uploader& uploader) {
  if (url == base_url_) return;
  base_.clear();
  if (!url.empty()) {
    const PinnedUrl base = PinnedUrl::parse(url);
    if (const auto here = find_pinned(*repository_, base.url.or_latest().name, base.pin)) {
      base_ = here->manifest.levels;
      if (basis_.empty()) basis_ = here->name;
    } else if (store_->may_follow(url)) {
      const RemoteStore::Found there = store_->remote().look_up(url);
      if (!there.ours) fail(ErrorCode::kNotFound, "{} is no longer a checkpoint", url);
      for (const PushedLevel& level : base_ = there.ours->levels)
        uploader.copy(*there.repository, level.blobs());
    } else {
      fail(ErrorCode::kNotFound, "the chain needs its parent {}, which {} lacks; {}", url,
           repository_->url().text(), describe(Remedy::kAllowFetch));
    }
  }
  base_url_ = url;
}

// A watch that prunes its own store rewrites a level each time, with the same memory. Rather than
// send that, newer levels go on top of the last manifest, until it has grown wasteful.
std::optional<size_t> Pusher::level_to_build_on(const Chain& chain, const Outline& outline) const {
  size_t index = 0;
  for (; index < chain.depth() && chain.level(index).id() != last_id_; ++index) {
    // It counts levels to reach those pages.
    if (chain.level(index).manifest().shares_pages()) return std::nullopt;
  }
  if (index == chain.depth() || knows(std::span(outline.tags).first(chain.depth() - index)))
    return std::nullopt;
  constexpr size_t kSpareLevels = 128;
  uint64_t room = CheckpointManifest{base_}.bytes();
  for (size_t i = 0; i < chain.depth(); ++i)
    room += 2 * chain.store().used_bytes(chain.level(i).place());
  const bool is_wasteful =
      last_.bytes() > room || last_.levels.size() > base_.size() + chain.depth() + kSpareLevels;
  return is_wasteful ? std::nullopt : std::optional(index);
}

Pusher::Plan Pusher::make_plan(std::shared_ptr<Chain> chain) const {
  const Outline outline = outline_of(*chain);
  if (outline.base != base_url_)
    fail(ErrorCode::kBusy, "the chain was pruned meanwhile; try again");
  const std::optional<size_t> built_on = level_to_build_on(*chain, outline);
  Plan plan{{built_on ? last_.levels : base_, chain->level(0).time_ns()},
            chain->level(0).id(),
            {},
            {},
            nullptr};
  size_t parts = 0;
  for (size_t i = built_on.value_or(chain->depth()); i-- > 0;) {
    const std::string& tag = outline.tags[chain->depth() - 1 - i];
    const auto known = known_.find(tag);
    if (known == known_.end()) {
      plan.gaps.push_back(plan.manifest.levels.size());
      parts += plan.outgoing.emplace_back(OutgoingLevel::of(*chain, i, tag)).index.parts_size();
    }
    plan.manifest.levels.push_back(known == known_.end() ? PushedLevel() : known->second);
  }
  for (const PushedLevel& level : plan.manifest.levels) parts += level.parts.size();
  check_manifest_fits(plan.manifest.levels.size(), parts, repository_->url().text());
  if (!try_to_pin(plan.outgoing)) plan.chain = std::move(chain);
  return plan;
}

// False if some levels turned out not to be there. It has then forgotten them.
bool Pusher::publish(const CheckpointManifest& manifest, const std::vector<std::string>& names,
                     Uploader& uploader) {
  const Descriptor configuration = CheckpointManifest::configuration();
  const auto send_configuration = [&] {
    uploader.send(configuration, bytes_of(CheckpointManifest::kConfiguration));
  };
  if (basis_.empty()) send_configuration();
  std::set<std::string> missing;
  for (const Descriptor& blob : repository_->publish(names, manifest.to_oci(), basis_))
    missing.insert(blob.digest);
  if (missing.empty()) return true;
  if (missing.contains(configuration.digest)) send_configuration();
  const auto lost_a_blob = [&](const PushedLevel& level) {
    return std::ranges::any_of(
        level.blobs(), [&](const Descriptor& blob) { return missing.contains(blob.digest); });
  };
  std::erase_if(known_, [&](const auto& known) { return lost_a_blob(known.second); });
  if (std::ranges::any_of(base_, lost_a_blob)) base_url_.clear();
  last_id_.clear();
  return false;
}

void Pusher::fail_losing_blobs() const {
  fail(ErrorCode::kBusy, "{} keeps losing blobs that were just sent; stop what removes them",
       repository_->url().text());
}

Pusher::Outcome Pusher::outcome_of(const CheckpointManifest& manifest, const Uploader& uploader) {
  Outcome outcome{
      manifest.to_oci().text().digest(), manifest.levels.size(), 0, uploader.bytes_sent(), {}};
  const bool has_plain_level = !std::ranges::all_of(manifest.levels, &PushedLevel::is_encrypted);
  const bool is_surprise = !recipients_.keys.empty() || !repository_->is_on_this_machine();
  if (!has_plain_level || !is_surprise || std::exchange(has_warned_, true)) return outcome;
  outcome.warnings.push_back(
      recipients_.keys.empty()
          ? fmt::format("memory holds secrets, and whoever can read {} can read this; {}",
                        repository_->url().text(), describe(Remedy::kEncrypt))
          : fmt::format("its parent {} was pushed without encryption, and stays so", base_url_));
  return outcome;
}

Pusher::Outcome Pusher::push(const OpenChain& open, const std::vector<std::string>& names,
                             const Progress& progress) {
  Uploader uploader(*repository_, recipients_, progress);
  const Outline outline = outline_of(*open());
  if (last_.levels.empty()) {
    Notes::pushes().remove_old();
    search(outline, names.front());
  }
  std::set<std::string> sent;
  for (int i = 0; i < kPublishTries; ++i) {
    find_base(outline.base, uploader);
    Plan plan = make_plan(open());
    const std::vector<PushedLevel> pushed = uploader.send(plan.outgoing);
    for (size_t gap = 0; gap < pushed.size(); ++gap) {
      plan.manifest.levels[plan.gaps[gap]] = known_[pushed[gap].tag] = pushed[gap];
      sent.insert(pushed[gap].tag);
    }
    if (!publish(plan.manifest, names, uploader)) continue;

    uploader.drop_notes();
    Notes::pushes().write(note_key(outline), basis_ = names.back());
    last_ = std::move(plan.manifest);
    last_id_ = plan.newest_id;
    known_.clear();
    for (const PushedLevel& level : last_.levels) known_.emplace(level.tag, level);
    Outcome outcome = outcome_of(last_, uploader);
    outcome.levels_sent = sent.size();
    return outcome;
  }
  fail_losing_blobs();
}

Pusher::Outcome Pusher::mirror(const RemoteStore::Found& source,
                               const std::vector<std::string>& names, const Progress& progress) {
  const CheckpointManifest& manifest = source.ours.value();
  Uploader uploader(*repository_, recipients_, progress);
  size_t levels_sent = 0;
  for (int i = 0; i < kPublishTries; ++i) {
    for (const PushedLevel& level : manifest.levels) {
      const uint64_t before = uploader.bytes_sent();
      uploader.copy(*source.repository, level.blobs());
      if (uploader.bytes_sent() > before) ++levels_sent;
    }
    if (!publish(manifest, names, uploader)) continue;
    Outcome outcome = outcome_of(manifest, uploader);
    outcome.levels_sent = std::min(levels_sent, outcome.levels);
    return outcome;
  }
  fail_losing_blobs();
}

}  // namespace memimg
