#include "criu-mem/operations/removal.h"

#include "images/format/parent_finder.h"

namespace memimg {
namespace {

// CRIU keeps no list of what it wrote, and a restore leaves more, so only the name can tell.
bool is_crius(const Level& level, const std::string& name) {
  if (name == names::kLazySocket) return true;
  return (name.ends_with(".img") || name.ends_with(".log") || name.starts_with("stats-") ||
          name == "irmap-cache" || name == "descriptors.json") &&
         level.store().open(level.place(), name, Store::Reach::kInside);
}

[[noreturn]] void fail_foreign(const std::string& path) {
  fail(ErrorCode::kInvalidArgument, "{} is not part of its checkpoint; move it away before pruning",
       path);
}

// `place` and its ancestors, as far as they are on this machine and can be found.
std::vector<std::string> local_ancestry(const Store& store, const std::string& place) {
  ParentFinder finder(store);
  std::vector<std::string> line{place};
  for (std::set<std::string> seen{place};;) {
    const auto parent = finder.parent(line.back()).value_or(Store::Parent()).place;
    if (!parent || is_url(*parent) || !seen.insert(*parent).second) return line;
    line.push_back(*parent);
  }
}

}  // namespace

void refuse_foreign_entries(const Level& level) {
  const Store& store = level.store();
  for (const std::string& name : store.list(level.place())) {
    if (name == names::kLevels) {
      for (const std::string& inner : store.list(level.path(name))) {
        const std::string place = join_path(level.path(name), inner);
        if (!inner.starts_with('.') && !Level::looks_like_one(store, place)) fail_foreign(place);
      }
      continue;
    }
    const bool belongs = (level.has(name) && level.listed(name) != nullptr) ||
                         is_crius(level, name) || names::is_page_layer(name) ||
                         name.starts_with(names::kDedupRecord) || names::is_parent(name) ||
                         name == names::kBase;
    if (!belongs) fail_foreign(level.path(name));
  }
}

std::map<std::string, std::string> find_branches(const Store& store,
                                                 const std::set<std::string>& members) {
  std::set<std::string> folders;
  for (const std::string& member : members) {
    if (name_of(member) != names::kBase && name_of(member) != names::kParent)
      folders.insert(directory_of(member));
  }
  ParentFinder finder(store);
  std::map<std::string, std::string> parents;
  for (const std::string& folder : folders) {
    for (const std::string& name : store.list(folder)) {
      const std::string sibling = join_path(folder, name);
      if (name.starts_with('.') || members.contains(sibling) || !finder.parent(sibling)) continue;
      const std::string branch = store.locate(sibling);
      const auto parent = finder.parent(branch).value_or(Store::Parent()).place;
      if (parent && !members.contains(branch)) parents[branch] = *parent;
    }
  }
  return parents;
}

void remove_unneeded(Store& store, const std::vector<std::string>& places) {
  std::set<std::string> needed;
  const auto spare = [&](const std::string& place) {
    if (needed.contains(place)) return;
    for (std::string& level : local_ancestry(store, place)) needed.insert(std::move(level));
  };
  for (const auto& [branch, parent] : find_branches(store, {places.begin(), places.end()}))
    spare(branch);
  std::exception_ptr failure;
  for (const std::string& place : places) {
    if (std::ranges::any_of(
            needed, [&](const std::string& one) { return path_below(place, one).has_value(); }))
      continue;
    try {
      // Readers lock the oldest level of their chain.
      const Store::Lock lock =
          store.lock(local_ancestry(store, place).back(), Store::Sharing::kExclusiveIfIdle);
      refuse_foreign_entries(Level(store, place));
      store.remove(place);
    } catch (const Error&) {
      if (!failure) failure = std::current_exception();
      spare(place);
    }
  }
  if (failure) std::rethrow_exception(failure);
}

bool is_inside(const std::string& place, const std::string& holder) {
  return place != holder && path_below(holder, place);
}

}  // namespace memimg
