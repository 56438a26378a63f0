#include "images/store/directory_names.h"

#include "images/store/link_file.h"
#include "images/store/store.h"
#include "images/util/path.h"
#include "images/util/text.h"

namespace memimg {
namespace {

std::optional<std::string> read_any_link(const std::string& path) {
  if (auto target = read_link(path)) return target;
  for (const std::string& name : link_file_names(path)) {
    struct stat status {};
    if (lstat(name.c_str(), &status) != 0) continue;
    if (!S_ISREG(status.st_mode)) break;
    // A writer may be replacing it.
    File file = File::try_open(name, O_RDONLY | O_NOFOLLOW | O_NONBLOCK);
    if (file.is_open()) return link_file_target(*blob_of(std::move(file)));
  }
  return std::nullopt;
}

std::string find_set_aside(const std::string& path) {
  const std::string above = directory_of(path);
  if (above == path || status_of(path)) return path;
  std::string here = join_path(find_set_aside(above), name_of(path));
  if (status_of(here)) return here;
  return status_of(aside_path(here)) ? aside_path(here) : path;
}

}  // namespace

std::string partial_path(const std::string& place) {
  return fmt::format("{}/.{}.partial", directory_of(place), name_of(place));
}

std::string aside_path(const std::string& place) {
  return fmt::format("{}/.{}.replaced", directory_of(place), name_of(place));
}

std::optional<std::string> name_set_aside(const std::string& entry) {
  const auto name = between(entry, ".", ".replaced");
  return name && !name->empty() ? std::optional<std::string>(*name) : std::nullopt;
}

std::string link_destination(const std::string& directory, const std::string& target) {
  return target.starts_with('/') ? target : join_path(directory, target);
}

std::optional<std::string> link_in(const std::string& directory, const std::string& name) {
  std::optional<std::string> target = read_any_link(join_path(directory, name));
  // A farm of links, as from `cp -rs`, has a link to the original's link. What that says is meant
  // for the copy, if the copy has it; else changing the copy would change the original.
  constexpr int kMostFarms = 8;
  for (int farms = 0; farms < kMostFarms && target && name_of(*target) == name; ++farms) {
    const std::string original = link_destination(directory, *target);
    const std::optional<std::string> theirs = read_any_link(original);
    if (!theirs) break;
    const bool fits = is_url(*theirs) || status_of(link_destination(directory, *theirs));
    target = fits ? *theirs : link_destination(directory_of(original), *theirs);
  }
  return target;
}

std::string follow_alias(const std::string& place) {
  const std::string path = place.substr(0, place.find_last_not_of('/') + 1);
  if (name_of(path) != names::kLatest) return place;
  const std::optional<std::string> target = link_in(directory_of(path), names::kLatest);
  if (!target) return place;
  const std::string destination = link_destination(directory_of(path), *target);
  // Any file may have that name.
  return status_of(find_set_aside(destination)) ? destination : place;
}

std::string directory_at(const std::string& place) {
  std::string path = follow_alias(place);
  if (path.empty() || status_of(path) || errno != ENOENT) return path;
  return find_set_aside(canonical_path(path));
}

}  // namespace memimg
