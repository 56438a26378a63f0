#include "images/util/path.h"

#include <dirent.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <climits>
#include <cstdlib>
#include <deque>
#include <filesystem>
#include <memory>

#include "images/util/fail.h"

namespace memimg {

namespace fs = std::filesystem;

std::string directory_of(const std::string& path) {
  const size_t slash = path.rfind('/');
  return slash == std::string::npos ? "." : path.substr(0, std::max<size_t>(slash, 1));
}

std::string name_of(const std::string& path) { return path.substr(path.rfind('/') + 1); }

std::string canonical_path(const std::string& path) {
  if (path.empty()) fail(ErrorCode::kInvalidArgument, "a path is empty");
  std::error_code error;
  std::string result = fs::weakly_canonical(fs::absolute(path, error), error);
  if (error) throw system_error(error.value(), "cannot resolve " + path);
  while (result.size() > 1 && result.ends_with('/')) result.pop_back();
  return result;
}

std::string relative_path(const std::string& to, const std::string& from) {
  return fs::path(to).lexically_relative(from);
}

std::string resolve_under(const std::string& root, const std::string& path) {
  constexpr int kMaxLinks = 40;
  const auto parts_of = [](const fs::path& whole) {
    const fs::path relative = whole.relative_path();
    return std::deque<fs::path>(relative.begin(), relative.end());
  };
  std::deque<fs::path> parts = parts_of(path);
  fs::path inside = "/";
  for (int links = 0; !parts.empty();) {
    const fs::path part = parts.front();
    parts.pop_front();
    if (part == "..") {
      inside = inside.parent_path();
    } else if (part == "." || part.empty()) {
      continue;
    } else if (const auto target = read_link(root + (inside / part).string())) {
      if (++links > kMaxLinks) throw system_error(ELOOP, "cannot resolve " + root + path);
      if (target->starts_with('/')) inside = "/";
      const auto more = parts_of(*target);
      parts.insert(parts.begin(), more.begin(), more.end());
    } else {
      inside /= part;
    }
  }
  return (root == "/" ? "" : root) + inside.string();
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

ScratchDirectory::ScratchDirectory(const std::string& parent)
    : path_(canonical_path(parent) + "/memimg-XXXXXX") {
  if (mkdtemp(path_.data()) == nullptr) fail_errno("cannot create a directory in {}", parent);
}

ScratchDirectory::~ScratchDirectory() {
  std::error_code ignored;
  fs::remove_all(path_, ignored);
}

}  // namespace memimg
