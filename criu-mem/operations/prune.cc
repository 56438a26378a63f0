// Pruning is a series of atomic steps, after each of which every kept level is exact:
//
//   1. Rewrite the kept levels that share pages with doomed ones, so that they do not.
//   2. Rewrite the oldest kept level so that it needs no doomed parent, and lists the doomed.
//   3. Remove those, newest first. After a crash, the list lets a rerun finish.
#include <set>

#include "criu-mem/checkpoint/chains.h"
#include "criu-mem/checkpoint/passing_on.h"
#include "criu-mem/operations/on_store.h"
#include "images/format/page_writer.h"
#include "images/util/path.h"

namespace memimg {
namespace {

bool is_base(const Level& level) { return name_of(level.place()) == names::kBase; }

// CRIU keeps no list of what it wrote, and a restore leaves more, so only the name can tell.
bool is_crius(const Level& level, const std::string& name) {
  if (name == names::kLazySocket) return true;
  return (name.ends_with(".img") || name.ends_with(".log") || name.starts_with("stats-") ||
          name == "irmap-cache" || name == "descriptors.json") &&
         level.store().open(level.place(), name, Store::Reach::kInside);
}

// Replacing or removing a level would take with it whatever a user had put there.
void refuse_foreign_entries(const Level& level) {
  for (const std::string& name : level.store().list(level.place())) {
    if ((level.has(name) && level.listed(name) != nullptr) || is_crius(level, name) ||
        names::is_page_layer(name) || name.starts_with(names::kDedupRecord) ||
        name == names::kParent || name == names::kBase) {
      continue;
    }
    fail(ErrorCode::kInvalidArgument,
         "{} is not part of its checkpoint; move it away before pruning", level.path(name));
  }
}

// One pruning of one chain.
class Pruner {
 public:
  Pruner(std::shared_ptr<Store> store, std::string place, const PruneOptions& options,
         const PruneMethod& method)
      : store_(std::move(store)), place_(std::move(place)), options_(options), method_(method) {}

  PruneResult run() {
    if (options_.keep == 0)
      fail(ErrorCode::kInvalidArgument, "at least one checkpoint must be kept");
    chain_ = open_chain(store_, place_, options_.dry_run ? Chain::Access::kRead : method_.access);
    kept_ = std::min<size_t>(options_.keep, chain_->depth());
    if (is_base(level(kept_ - 1)) && kept_ > 1) --kept_;
    if (!is_in_bounds(oldest_kept())) return result_;
    list_doomed();
    find_branches();
    for (size_t i = 0; i < kept_; ++i) {
      if (!options_.dry_run) store_->sweep(level(i).place());
    }
    const bool only_base = chain_->depth() == kept_ + 1 && is_base(level(kept_));
    if (chain_->depth() > kept_ && is_in_bounds(level(kept_)) &&
        !(only_base && method_.folding == Folding::kOntoBase))
      fold();
    for (const pb::FoldedLevel& doomed : doomed_) remove(doomed);
    return result_;
  }

 private:
  const Level& level(size_t index) const { return chain_->level(index); }
  bool is_in_bounds(const Level& one) const {
    return method_.only_inside.empty() || one.place().starts_with(method_.only_inside + "/");
  }
  const Level& oldest_kept() const { return level(kept_ - 1); }

  std::string path_of(const pb::FoldedLevel& doomed, const Level& listed_in) const {
    return store_->locate(listed_in.path(doomed.relative_path()));
  }

  void add_doomed(const std::string& path, const std::string& id) {
    pb::FoldedLevel& doomed = doomed_.emplace_back();
    doomed.set_relative_path(relative_path(path, oldest_kept().place()));
    doomed.set_id(id);
  }

  void list_doomed() {
    for (size_t i = 0; i < chain_->depth(); ++i) members_.insert(level(i).place());
    for (size_t i = kept_; i < chain_->depth(); ++i) {
      if (is_base(level(i)) || !is_in_bounds(level(i))) continue;
      refuse_foreign_entries(level(i));
      add_doomed(level(i).place(), level(i).id());
    }
    for (size_t i = 0; i < chain_->depth(); ++i) {
      for (const pb::FoldedLevel& earlier : level(i).manifest().folded()) {
        const std::string path = path_of(earlier, level(i));
        if (!options_.dry_run) store_->sweep(path);
        if (is_still_there(path, earlier.id()) && members_.insert(path).second)
          add_doomed(path, earlier.id());
      }
    }
  }

  bool is_still_there(const std::string& path, const std::string& id) const {
    try {
      return Level::looks_like_one(*store_, path) && Level(*store_, path).id() == id;
    } catch (const Error&) {
      return false;
    }
  }

  // `distance` is how many levels up from it the first doomed one is.
  bool shares_with_doomed(const Level& sharer, size_t distance) const {
    if (!sharer.manifest().shares_pages()) return false;
    return std::ranges::any_of(sharer.page_sets(), [&](const std::string& name) {
      const Pagemap map =
          parse_pagemap(sharer.open(names::pagemap(name), Magic::kPagemap), chain_->page_size());
      return std::ranges::any_of(map.references, [&](const PageReference& reference) {
        return reference.levels_up >= distance;
      });
    });
  }

  // Branches of the chain are usually beside it, so that is where we look.
  void find_branches() {
    std::set<std::string> folders;
    for (const std::string& member : members_) {
      if (name_of(member) != names::kBase) folders.insert(directory_of(member));
    }
    for (const std::string& folder : folders) {
      for (const std::string& name : store_->list(folder)) {
        const std::string sibling = join_path(folder, name);
        if (!name.starts_with('.') && !members_.contains(sibling) && store_->parent(sibling) &&
            !members_.contains(store_->locate(sibling)))
          add_branch(store_->locate(sibling));
      }
    }
  }

  void add_branch(const std::string& place) {
    if (const auto parent = store_->parent(place); parent && parent->place)
      parent_of_branch_[place] = *parent->place;
  }

  // Such a checkpoint is not ours to rewrite, and would lose its way to those pages.
  void refuse_branches_that_share() const {
    for (const auto& [branch, parent] : parent_of_branch_) {
      std::string fork = parent;
      size_t steps = 1;
      for (; parent_of_branch_.contains(fork) && steps <= parent_of_branch_.size(); ++steps)
        fork = parent_of_branch_.at(fork);
      for (size_t i = 0; i < kept_; ++i) {
        if (level(i).place() != fork ||
            !shares_with_doomed(Level(*store_, branch), steps + kept_ - i))
          continue;
        fail(ErrorCode::kBusy,
             "{} shares pages with levels that would go; prune from there, or flatten it first",
             branch);
      }
    }
  }

  std::vector<PageSet> page_sets_of(size_t index) {
    std::vector<PageSet> sets;
    // Even zero pages stay, as a child may leave them to this level.
    for (const std::string& name : level(index).page_sets()) {
      const RestoreRules rules = restore_rules_of(level(index), name);
      sets.push_back({{name, {}, rules.always_plain, rules.lazy}, chain_->resolve_at(index, name)});
    }
    return sets;
  }

  bool is_close_to_root(const std::vector<PageSet>& sets) {
    const size_t root = chain_->depth() - 1;
    uint64_t all = 0;
    uint64_t unchanged = 0;
    for (const PageSet& set : sets) {
      all += set.runs.ranges(ExtentKind::kStored).bytes();
      unchanged += set.runs.identical_to(chain_->resolve_at(root, set.name)).bytes();
    }
    // The root's pages that are no longer needed are the waste that this bounds.
    const uint64_t in_root = level(root).manifest().pages_stored() * chain_->page_size();
    return level(root).ours() && is_in_bounds(level(root)) && level(root).released().empty() &&
           unchanged >= std::max(all, in_root) / 4 * 3;
  }

  void fold() {
    refuse_branches_that_share();
    std::vector<size_t> to_rewrite;
    for (size_t i = 0; i < kept_; ++i) {
      if (i + 1 < kept_ && !shares_with_doomed(level(i), kept_ - i)) continue;
      refuse_foreign_entries(level(i));
      to_rewrite.push_back(i);
      result_.rewritten.push_back(level(i).place());
    }
    if (options_.dry_run) return;
    // Newest first: a level is read only for itself and for newer ones.
    for (const size_t index : to_rewrite) rewrite(index);
  }

  // The same contents under the same id, so that its children do not notice.
  void rewrite(size_t index) {
    const Level& old = level(index);
    const std::vector<PageSet> sets = page_sets_of(index);
    LevelWriter level_writer(store_->begin(old.place(), Store::Mode::kReplace));
    pb::Manifest manifest = old.manifest();
    manifest.set_id(old.id());
    manifest.set_time_ns(old.time_ns());
    manifest.clear_folded();
    manifest.clear_takes_criu_images();
    manifest.clear_least_inventory_version();
    std::optional<size_t> parent;
    if (index + 1 < kept_) {
      parent = index + 1;
      level_writer.set_parent(*chain_, *parent);
    } else {
      for (const pb::FoldedLevel& doomed : doomed_) *manifest.add_folded() = doomed;
      if (method_.folding == Folding::kOntoBase && is_close_to_root(sets)) {
        parent = chain_->depth() - 1;
        level_writer.embed_parent(level(*parent));
      }
    }
    parent ? manifest.set_parent_id(level(*parent).id()) : manifest.clear_parent_id();

    Chain* const parent_chain = parent ? chain_.get() : nullptr;
    const auto compression = static_cast<Compression>(std::min(manifest.compression(), 2U));
    PageWriter pages(level_writer, chain_->hasher(),
                     {compression, manifest.shares_pages(), std::max<size_t>(kept_ - 1 - index, 1)},
                     parent_chain, parent.value_or(0));
    pages.copy(sets, options_.progress);
    pages.finish(manifest);
    DirectoryLayout images = lay_out_images_of(old);
    fit_inventory(images, manifest, parent ? &level(*parent) : nullptr);
    level_writer.add(images);
    level_writer.publish(manifest, method_.durability);
  }

  void remove(const pb::FoldedLevel& doomed) {
    const std::string path = path_of(doomed, oldest_kept());
    if (std::ranges::any_of(parent_of_branch_,
                            [&](const auto& branch) { return branch.second == path; })) {
      add_branch(path);
      result_.spared.push_back(path);
      return;
    }
    refuse_foreign_entries(Level(*store_, path));
    if (!options_.dry_run) store_->remove(path);
    result_.removed.push_back(path);
  }

  std::shared_ptr<Store> store_;
  std::string place_;
  const PruneOptions& options_;
  PruneMethod method_;
  std::shared_ptr<Chain> chain_;
  size_t kept_ = 0;
  std::vector<pb::FoldedLevel> doomed_;  // Newest first, relative to the oldest kept level.
  std::set<std::string> members_;
  std::map<std::string, std::string> parent_of_branch_;
  PruneResult result_;
};

}  // namespace

PruneResult prune(const std::shared_ptr<Store>& store, const std::string& place,
                  const PruneOptions& options, const PruneMethod& method) {
  return Pruner(store, place, options, method).run();
}

}  // namespace memimg
