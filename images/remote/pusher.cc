#include "images/remote/pusher.h"

#include "images/remote/notes.h"
#include "images/util/lazy_file.h"

namespace memimg {
namespace {

// How often a push starts over because a prune or a collector took blobs that it counted on.
constexpr int kPublishTries = 3;

void check_manifest_fits(size_t levels, size_t parts, const std::string& where) {
  // A little over what their descriptors take.
  if (levels * 265 + parts * 155 + kKiB <= OciManifest::kMostBytes) return;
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

void require_whole(Chain& chain) {
  bool has_holes = false;
  for (size_t i = 0; i < chain.depth(); ++i) has_holes |= !chain.level(i).released().empty();
  for (const std::string& page_set :
       has_holes ? chain.level(0).page_sets() : std::vector<std::string>()) {
    if (chain.resolve(page_set).ranges(MissingReason::kDeduplicated).empty()) continue;
    fail(ErrorCode::kMissingMemory, "{} lacks pages: {}; push the newest checkpoint of its chain",
         chain.level(0).place(), describe(MissingReason::kDeduplicated));
  }
}

// Runs a step that looks only at this machine's chain.
auto locally(const auto& step) try { return step(); } catch (const Error& error) {
  if (error.code() == ErrorCode::kIo || error.code() == ErrorCode::kBusy) throw;
  throw Unpushable(error);
}

bool try_to_pin(const std::vector<OutgoingLevel>& levels) {
  size_t count = 0;
  for (const OutgoingLevel& level : levels) count += level.blobs.size();
  return count <= descriptors_to_spare() &&
         std::ranges::all_of(levels, [](const OutgoingLevel& level) {
           return std::ranges::all_of(level.blobs, &Blob::pin);
         });
}

}  // namespace

std::string parent_url_of(const Chain& chain) {
  const std::string& oldest = chain.level(chain.depth() - 1).place();
  const std::string named = chain.store().parent(oldest).value_or(Store::Parent()).as_written;
  return chain.broken_link() && is_url(named) ? named : "";
}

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
    outline.tags.push_back(tags_of(chain.level(i), recipients_));
  outline.base = parent_url_of(chain);
  if (const std::optional<Error>& broken = chain.broken_link();
      broken && outline.base.empty() &&
      needs_parent(chain.level(chain.depth() - 1), chain.page_size()))
    throw Error(*broken);
  return outline;
}

// What was pushed before dedup took pages from it will do as well.
const PushedLevel* Pusher::find(const LevelTags& tags) const {
  for (const std::string& tag : {tags.when_whole, tags.now}) {
    if (const auto known = known_.find(tag); known != known_.end()) return &known->second;
  }
  return nullptr;
}

bool Pusher::knows(std::span<const LevelTags> levels) const {
  return std::ranges::all_of(levels, [&](const LevelTags& tags) { return find(tags) != nullptr; });
}

std::string Pusher::note_key(const Outline& outline) const {
  return repository_->url().text() + " " + outline.tags.front().when_whole;
}

// Looks through manifests for the chain's levels, first where they are likely to be.
void Pusher::search(const Outline& outline, const std::string& name) {
  std::set<std::string> wanted;
  for (const LevelTags& tags : outline.tags) wanted.insert({tags.now, tags.when_whole});
  // A plain level is also found by its digests, at the cost of reading it.
  const size_t enough = outline.tags.size() - (outline.tags.size() > 1 || recipients_.keys.empty());
  const auto lacks_some = [&] { return !knows(std::span(outline.tags).first(enough)); };
  const auto learn = [&](const NamedCheckpoint& checkpoint) {
    for (const PushedLevel& level : checkpoint.manifest.levels) {
      if (wanted.contains(level.tag)) known_.emplace(level.tag, level);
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
  base_url_.clear();
  if (!url.empty()) {
    const PinnedUrl base = PinnedUrl::parse(url);
    if (const auto here =
            find_pinned(*repository_, base.url.or_latest().name, base.pin, SearchScope::kNear)) {
      base_ = here->manifest.levels;
    } else {
      copy_base(url, uploader);
    }
  }
  base_url_ = url;
}

void Pusher::copy_base(const std::string& url, Uploader& uploader) try {
  const std::string here = repository_->url().text();
  if (!store_->may_follow(url)) {
    fail(ErrorCode::kNotFound, "the chain needs its parent {}, which {} lacks; {}", url, here,
         describe(Remedy::kAllowFetch));
  }
  const RemoteStore::Found there = store_->remote().look_up(url);
  if (!there.ours) fail(ErrorCode::kNotFound, "{} is no longer a checkpoint", url);
  if (!recipients_.keys.empty() &&
      !std::ranges::all_of(there.ours->levels, &PushedLevel::is_encrypted)) {
    throw Unpushable(
        {ErrorCode::kInvalidArgument,
         fmt::format("the parent {} is not encrypted, and would be copied to {} so; {}", url, here,
                     describe(Remedy::kFlatten))});
  }
  for (const PushedLevel& level : base_ = there.ours->levels)
    uploader.copy(*there.repository, level.blobs());
} catch (const Error& error) {
  if (is_about_data(error)) throw Unpushable(error);
  throw;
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
    const LevelTags& tags = outline.tags[chain->depth() - 1 - i];
    const PushedLevel* const known = find(tags);
    if (known == nullptr) {
      plan.gaps.push_back(plan.manifest.levels.size());
      parts +=
          plan.outgoing.emplace_back(OutgoingLevel::of(*chain, i, tags.now)).index.parts_size();
    }
    plan.manifest.levels.push_back(known == nullptr ? PushedLevel() : *known);
    plan.manifest.levels.back().time_ns = chain->level(i).time_ns();
  }
  for (const PushedLevel& level : plan.manifest.levels) parts += level.parts.size();
  if (!plan.gaps.empty()) require_whole(*chain);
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
  if (std::ranges::any_of(base_, lost_a_blob)) {
    base_.clear();
    base_url_.clear();
  }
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
  const Outline outline = locally([&] { return outline_of(*open()); });
  if (last_.levels.empty()) {
    Notes::pushes().remove_old();
    search(outline, names.front());
  }
  std::set<std::string> sent;
  for (int i = 0; i < kPublishTries; ++i) {
    find_base(outline.base, uploader);
    Plan plan = locally([&] { return make_plan(open()); });
    plan.manifest.is_from_watch = names.size() > 1;
    if (names.size() > 1) plan.manifest.number = number_in_series(series_of(names[0]), names[0]);
    std::vector<PushedLevel> pushed = uploader.send(plan.outgoing);
    for (size_t gap = 0; gap < pushed.size(); ++gap) {
      pushed[gap].time_ns = plan.manifest.levels[plan.gaps[gap]].time_ns;
      plan.manifest.levels[plan.gaps[gap]] = known_[pushed[gap].tag] = pushed[gap];
      sent.insert(pushed[gap].tag);
    }
    plan.manifest.clock_lead = repository_->clock_lead();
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
