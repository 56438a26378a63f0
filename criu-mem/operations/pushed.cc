// Listing and pruning what was pushed. Neither needs a key.
#include "criu-mem/operations/pushed.h"

#include "criu-mem/checkpoint/chains.h"
#include "images/remote/retention.h"

namespace memimg {
namespace {

// What is kept of a manifest, of which there can be very many.
struct Pushed {
  std::string name;
  PushedCheckpoint shown;
  bool is_asked_for = false;
  bool is_built_on = false;  // By one that is not asked for.
  std::string pin = {};      // Of its newest level.
  bool is_from_watch = false;
};

// The checkpoints of one repository, and which of them a URL asks for.
class Survey {
 public:
  Survey(const std::string& text, const RemoteOptions& options)
      : url_(RemoteUrl::parse(text)), repository_(Repository::open(url_, http_settings(options))) {
    if (!url_.name.empty()) named_ = find_checkpoint(*repository_, url_.name);
    if (url_.name.empty() || named_) return;
    if (url_.kind == RemoteUrl::Kind::kRegistry)
      fail(ErrorCode::kNotFound, "{} is no checkpoint; leave out the tag for all", url_.text());
    url_ = RemoteUrl::parse(url_.text() + "/");
    repository_ = Repository::open(url_, http_settings(options));
  }

  Repository& repository() const { return *repository_; }

  // Oldest first. `retention`, if there is one, is given those that are asked for.
  std::vector<Pushed> read(std::vector<std::string>& warnings,
                           Retention* retention = nullptr) const {
    std::vector<std::string> names = repository_->names();
    if (named_ && std::ranges::count(names, named_->name) == 0) names.push_back(named_->name);
    const auto is_in_series = [&](const std::string& name) {
      return name == url_.name || number_in_series(url_.name == "latest" ? "" : url_.name, name) ||
             number_in_series(url_.name, name);
    };
    const bool is_series =
        named_ && named_->manifest.is_from_watch && std::ranges::count_if(names, is_in_series) > 1;
    const std::vector<std::string> pins =
        named_ ? named_->manifest.pins() : std::vector<std::string>();
    const std::set<std::string> ancestors(pins.begin(), pins.end());

    std::vector<Pushed> all;
    std::set<std::string> built_on;
    const auto add = [&](const NamedCheckpoint& one) {
      const std::vector<std::string> theirs = one.manifest.pins();
      const bool is_asked_for =
          !named_ || (is_series ? one.manifest.is_from_watch && is_in_series(one.name)
                                : ancestors.contains(theirs.back()));
      all.push_back(
          {one.name, show(one), is_asked_for, false, theirs.back(), one.manifest.is_from_watch});
      if (is_asked_for && retention != nullptr) retention->add(one);
      if (!is_asked_for && !is_series) built_on.insert(theirs.begin(), theirs.end());
      return true;
    };
    visit_checkpoints(*repository_, names, add,
                      [&](const Error& error) { warnings.emplace_back(error.what()); });
    for (Pushed& one : all) one.is_built_on = built_on.contains(one.pin);
    std::ranges::sort(all, {}, [](const Pushed& one) {
      return std::tie(one.shown.time, one.shown.levels, one.shown.digest, one.name);
    });
    return all;
  }

 private:
  PushedCheckpoint show(const NamedCheckpoint& one) const {
    const std::vector<PushedLevel>& levels = one.manifest.levels;
    return {url_.named(one.name).text(),
            one.digest,
            time_point_of(one.manifest.time_ns),
            levels.size(),
            one.manifest.bytes(),
            levels.back().bytes(),
            std::ranges::all_of(levels, &PushedLevel::is_encrypted)};
  }

  RemoteUrl url_;
  std::shared_ptr<Repository> repository_;
  std::optional<NamedCheckpoint> named_;
};

// The manifests that must stay beside the checkpoints with the pins `kept`. They are given by
// digest, since a registry cannot remove one name of a manifest without the others.
std::set<std::string> digests_needed(const std::vector<Pushed>& all,
                                     const std::set<std::string>& kept) {
  // A watch's own name lags behind its numbers after a failed push, but is how they are found.
  std::set<std::string> watches;
  for (const Pushed& one : all) {
    const std::string series = series_of(one.name);
    if (one.is_from_watch && kept.contains(one.pin) && number_in_series(series, one.name))
      watches.insert(series.empty() ? "latest" : series);
  }
  std::set<std::string> needed;
  for (const Pushed& one : all) {
    if (!one.is_asked_for || one.is_built_on || (one.is_from_watch && watches.contains(one.name)))
      needed.insert(one.shown.digest);
  }
  return needed;
}

}  // namespace

PushedListing list_pushed(const std::string& url, const RemoteOptions& options) {
  PushedListing listing;
  for (Pushed& one : Survey(url, options).read(listing.warnings)) {
    if (one.is_asked_for) listing.checkpoints.push_back(std::move(one.shown));
  }
  return listing;
}

PruneResult prune_pushed(const std::string& url, const PruneOptions& options) {
  if (options.keep == 0) fail(ErrorCode::kInvalidArgument, "at least one checkpoint must be kept");
  const Survey survey(url, options.remote);
  PruneResult result;
  Retention retention;
  const std::vector<Pushed> all = survey.read(result.warnings, &retention);
  if (all.empty())
    result.warnings.push_back(survey.repository().url().text() + " has no checkpoints");
  const std::set<std::string> kept =
      std::move(retention).choose(survey.repository(), options.keep, result.warnings);
  const std::set<std::string> needed = digests_needed(all, kept);
  std::map<std::string, std::string> doomed;
  for (const Pushed& one : all) {
    if (!one.is_asked_for || kept.contains(one.pin)) continue;
    const bool is_spared = needed.contains(one.shown.digest);
    (is_spared ? result.spared : result.removed).push_back(one.shown.url);
    if (!is_spared) doomed[one.name] = one.shown.digest;
  }
  if (!options.dry_run) result.bytes_freed = survey.repository().remove(doomed);
  return result;
}

}  // namespace memimg
