#include "images/util/path.h"

#include <dirent.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <climits>
#include <cstdlib>
#include <filesystem>
#include <memory>

#include "images/util/fail.h"
#include "images/util/text.h"

namespace memimg {

namespace fs = std::filesystem;

namespace {

constexpr int kMaxLinks = 40;

// A link such as /proc/PID/root leads into that process's mounts, whatever its text says.
bool leads_to_other_mounts(const std::string& link, const std::string& text) {
  struct statfs filesystem {};
  if (!text.starts_with('/') || statfs(directory_of(link).c_str(), &filesystem) != 0 ||
      filesystem.f_type != PROC_SUPER_MAGIC)
    return false;
  struct statx real {};
  struct statx named {};
  constexpr unsigned kWanted = STATX_TYPE | STATX_INO | STATX_MNT_ID;
  if (statx(AT_FDCWD, link.c_str(), 0, kWanted, &real) != 0) return true;
  if (!S_ISDIR(real.stx_mode)) return false;
  return statx(AT_FDCWD, text.c_str(), 0, kWanted, &named) != 0 ||
         !(named.stx_mask & STATX_MNT_ID) || named.stx_mnt_id != real.stx_mnt_id ||
         named.stx_ino != real.stx_ino;
}

// As follow_links. Nothing goes back over a link for which `stays` is true, and nor is it followed.
template <typename Stays>
std::string follow_some_links(std::string path, const LinkAt& link_at, const Stays& stays) {
  std::string inside;
  std::string kept_link;
  int links = 0;
  for (std::string_view rest = path; !rest.empty();) {
    const std::string_view part = take_until(rest, '/');
    if (part.empty() || part == ".") continue;
    if (part == ".." && (kept_link.empty() || inside != kept_link)) {
      if (!inside.empty()) inside.resize(inside.rfind('/'));
      continue;
    }
    std::string next = fmt::format("{}/{}", inside, part);
    const auto target = link_at(next);
    if (!target || stays(next, *target)) {
      if (target || part == "..") kept_link = next;
      inside = std::move(next);
      continue;
    }
    if (++links > kMaxLinks) throw system_error(ELOOP, "cannot resolve " + next);
    if (target->starts_with('/')) inside.clear();
    rest = path = fmt::format("{}/{}", *target, rest);
  }
  return inside;
}

}  // namespace

bool is_url(std::string_view name) {
  const std::string scheme = lower_case(std::string(name.substr(0, name.find("://"))));
  return scheme.size() < name.size() && (scheme == "oci" || scheme == "docker" || scheme == "s3");
}

bool is_plain_name(const std::string& name) {
  return !name.empty() && name != "." && name != ".." &&
         name.find_first_of(std::string_view("/\0", 2)) == std::string::npos;
}

std::string directory_of(const std::string& path) {
  const size_t slash = path.rfind('/');
  return slash == std::string::npos ? "." : path.substr(0, std::max<size_t>(slash, 1));
}

std::string name_of(const std::string& path) { return path.substr(path.rfind('/') + 1); }

std::string join_path(const std::string& directory, const std::string& name) {
  return directory + '/' + name;
}

std::string canonical_path(const std::string& path) {
  if (path.empty()) fail(ErrorCode::kInvalidArgument, "a path is empty");
  std::error_code error;
  const fs::path absolute = fs::absolute(path, error);
  if (error) throw system_error(error.value(), "cannot resolve " + path);
  return resolve_under("/", absolute);
}

std::string relative_path(const std::string& to, const std::string& from) {
  return fs::path(to).lexically_relative(from);
}

std::string resolve_under(const std::string& root, const std::string& path) {
  if (root != "/" && !root.empty())
    return root +
           follow_links(path, [&](const std::string& inside) { return read_link(root + inside); });
  const std::string resolved = follow_some_links(path, read_link, leads_to_other_mounts);
  return resolved.empty() ? "/" : resolved;
}

std::string follow_links(std::string path, const LinkAt& link_at) {
  return follow_some_links(std::move(path), link_at,
                           [](const std::string&, const std::string&) { return false; });
}

std::optional<std::string> path_below(const std::string& prefix, const std::string& path) {
  if (!path.starts_with(prefix) || (path.size() > prefix.size() && path[prefix.size()] != '/'))
    return std::nullopt;
  return path.substr(prefix.size());
}

std::optional<std::string> read_link(const std::string& path) {
  std::array<char, PATH_MAX> target;
  const ssize_t size = readlink(path.c_str(), target.data(), target.size());
  if (size < 0) return std::nullopt;
  return std::string(target.data(), size);
}

std::vector<std::string> list_directory(const std::string& path) {
  const std::unique_ptr<DIR, int (*)(DIR*)> directory(opendir(path.c_str()), closedir);
  if (!directory) fail_errno("cannot list {}", path);
  std::vector<std::string> names;
  // NOLINTNEXTLINE(concurrency-mt-unsafe): no other thread has this stream.
  while (const dirent* entry = readdir(directory.get())) {
    const std::string_view name = entry->d_name;
    if (name != "." && name != "..") names.emplace_back(name);
  }
  std::ranges::sort(names);
  return names;
}

std::string temporary_directory() {
  const char* chosen = secure_getenv("TMPDIR");
  if (chosen != nullptr && *chosen != '\0') return chosen;
  return access("/var/tmp", W_OK) == 0 ? "/var/tmp" : "/tmp";
}

}  // namespace memimg
