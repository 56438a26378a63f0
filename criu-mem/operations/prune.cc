// Pruning is a series of atomic steps, after each of which every kept level is exact:
//
//   1. Rewrite the kept levels that share pages with doomed ones, so that they do not.
//   2. Rewrite the oldest kept level so that it needs no doomed parent, and lists the doomed.
//   3. Remove those, newest first. After a crash, the list lets a rerun finish.
//
// A level may hold its ancestors, as after a pull or a copy that follows links. Rewriting it
// carries over those that stay, and it is not removed while one of them is needed.
#include <set>

#include "criu-mem/checkpoint/chains.h"
#include "criu-mem/checkpoint/passing_on.h"
#include "criu-mem/operations/on_store.h"
#include "criu-mem/operations/removal.h"
#include "criu-mem/operations/series.h"
#include "images/format/page_writer.h"
#include "images/format/parent_finder.h"
#include "images/util/path.h"

namespace memimg {
namespace {

bool is_base(const Level& level) { return name_of(level.place()) == names::kBase; }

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
    kept_ = std::min<size_t>(options_.keep, chain_->local_depth());
    if (is_base(level(kept_ - 1)) && kept_ > 1) --kept_;
    if (!is_in_bounds(oldest_kept())) return result_;
    list_doomed();
    parent_of_branch_ = find_branches(*store_, members_);
    spare_what_is_needed();
    for (size_t i = 0; i < kept_; ++i) {
      if (!options_.dry_run) store_->sweep(level(i).place());
    }
    const bool only_base = chain_->depth() == kept_ + 1 && is_base(level(kept_));
    if (chain_->local_depth() > kept_ && is_in_bounds(level(kept_)) &&
        !(only_base && method_.folding == Folding::kOntoBase))
      fold();
    for (const Doomed& doomed : doomed_) remove(doomed);
    // On a server, the files that we had open can go only now.
    const std::string last = oldest_kept().place();
    chain_ = nullptr;
    if (!options_.dry_run) store_->sweep(last);
    return result_;
  }

 private:
  struct Doomed {
    std::string place;
    std::string id;
    bool is_spared = false;
    bool is_gone = false;  // With the level that held it.
  };

  const Level& level(size_t index) const { return chain_->level(index); }
  bool is_in_bounds(const Level& one) const {
    return method_.only_inside.empty() || one.place().starts_with(method_.only_inside + "/");
  }
  const Level& oldest_kept() const { return level(kept_ - 1); }

  void list_doomed() {
    for (size_t i = 0; i < chain_->local_depth(); ++i) members_.insert(level(i).place());
    for (size_t i = kept_; i < chain_->local_depth(); ++i) {
      if (is_base(level(i)) || !is_in_bounds(level(i))) continue;
      refuse_foreign_entries(level(i));
      doomed_.push_back({level(i).place(), level(i).id()});
      if (name_of(level(i).place()) == names::kParent) add_numbered_copies(level(i).id());
    }
    for (size_t i = 0; i < chain_->local_depth(); ++i) {
      for (const pb::FoldedLevel& earlier : level(i).manifest().folded()) {
        const std::string place = store_->locate(level(i).path(earlier.relative_path()));
        if (!options_.dry_run) store_->sweep(place);
        if (id_at(*store_, place) == earlier.id() && members_.insert(place).second)
          doomed_.push_back({place, earlier.id()});
      }
    }
  }

  // A copy of a watch's store that followed links has each level under its number as well.
  void add_numbered_copies(const std::string& id) {
    const std::string folder = directory_of(level(0).place());
    if (!Level::looks_like_one(*store_, join_path(folder, names::kLatest))) return;
    for (const std::string& place : numbered_levels_with(*store_, folder, id)) {
      if (members_.insert(place).second) doomed_.push_back({place, id});
    }
  }

  // Whether a branch or its parent is `place`, or is inside it.
  bool has_part_of_branch(const std::string& place) const {
    return std::ranges::any_of(parent_of_branch_, [&](const auto& branch) {
      return path_below(place, branch.first) || path_below(place, branch.second);
    });
  }

  // A level that is spared is a branch too.
  void spare_what_is_needed() {
    ParentFinder finder(*store_);
    for (bool again = true; std::exchange(again, false);) {
      for (Doomed& doomed : doomed_) {
        if (doomed.is_spared || !has_part_of_branch(doomed.place)) continue;
        again = doomed.is_spared = true;
        if (const auto parent = finder.parent(doomed.place); parent && parent->place)
          parent_of_branch_[doomed.place] = *parent->place;
      }
    }
  }

  void note_gone(const std::string& folder) {
    for (Doomed& doomed : doomed_) doomed.is_gone |= path_below(folder, doomed.place).has_value();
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
    for (const size_t index : to_rewrite) {
      const std::vector<std::string> carried = sort_out_inner_levels(index);
      rewrite(index, carried);
      if (carried.empty() || index == to_rewrite.back()) continue;
      // Levels have moved, and so may the lock.
      const std::string newest = level(0).place();
      chain_ = nullptr;
      chain_ = open_chain(store_, newest, method_.access);
    }
  }

  // Returns the folders of a level that its rewriting must carry over. The others go.
  std::vector<std::string> sort_out_inner_levels(size_t index) {
    std::vector<std::string> carried;
    for (const char* name : {names::kParent, names::kLevels, names::kBase}) {
      const std::string folder = level(index).path(name);
      bool is_needed = has_part_of_branch(folder);
      for (size_t i = index + 1; index + 1 < kept_ && i < chain_->local_depth(); ++i)
        is_needed |= path_below(folder, level(i).place()).has_value();
      if (is_needed) {
        carried.emplace_back(name);
      } else {
        note_gone(folder);
      }
    }
    return carried;
  }

  // Makes the chain's first level the parent. Without hard links, it stays where it is.
  bool build_on_root(LevelWriter& level_writer) {
    const size_t root = chain_->depth() - 1;
    if (level_writer.embed_parent(level(root))) return true;
    const std::string& place = level(root).place();
    if (std::ranges::any_of(members_, [&](const auto& one) { return is_inside(place, one); }))
      return false;
    level_writer.set_parent(*chain_, root);
    std::erase_if(doomed_, [&](const Doomed& doomed) { return doomed.place == place; });
    return true;
  }

  // The same contents under the same id, so that its children do not notice.
  void rewrite(size_t index, const std::vector<std::string>& carried) {
    const Level& old = level(index);
    const std::vector<PageSet> sets = page_sets_of(index);
    LevelWriter level_writer(store_->begin(old.place(), Store::Mode::kReplace));
    for (const std::string& folder : carried) level_writer.draft().carry_over(folder);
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
      if (chain_->local_depth() < chain_->depth()) {
        // What is at a URL takes no room here, and would have to be fetched.
        level_writer.set_parent(*chain_, parent.emplace(chain_->local_depth()));
      } else if (method_.folding == Folding::kOntoBase && carried.empty() &&
                 is_close_to_root(sets) && build_on_root(level_writer)) {
        parent = chain_->depth() - 1;
      }
      for (const Doomed& doomed : doomed_) {
        if (doomed.is_gone) continue;
        pb::FoldedLevel& folded = *manifest.add_folded();
        folded.set_relative_path(relative_path(doomed.place, old.place()));
        folded.set_id(doomed.id);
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

  void remove(const Doomed& doomed) {
    (doomed.is_spared ? result_.spared : result_.removed).push_back(doomed.place);
    if (doomed.is_spared || doomed.is_gone) return;
    refuse_foreign_entries(Level(*store_, doomed.place));
    if (!options_.dry_run) store_->remove(doomed.place);
    note_gone(doomed.place);
  }

  std::shared_ptr<Store> store_;
  std::string place_;
  const PruneOptions& options_;
  PruneMethod method_;
  std::shared_ptr<Chain> chain_;
  size_t kept_ = 0;
  std::vector<Doomed> doomed_;  // Newest first.
  std::set<std::string> members_;
  std::map<std::string, std::string> parent_of_branch_;
  PruneResult result_;
};

}  // namespace

PruneResult prune(const std::shared_ptr<Store>& store, const std::string& place,
                  const PruneOptions& options, const PruneMethod& method) {
  if (name_of(place) == names::kLatest && !options.dry_run)
    restore_alias(*store, store->locate(directory_of(place)));
  return Pruner(store, place, options, method).run();
}

}  // namespace memimg
