#include "images/util/environment.h"

#include <pwd.h>
#include <unistd.h>

#include <array>

#include "images/util/file.h"
#include "images/util/path.h"

namespace memimg {

namespace {

std::string home_in_account() {
  passwd account{};
  passwd* found = nullptr;
  std::array<char, 4096> strings{};
  getpwuid_r(geteuid(), &account, strings.data(), strings.size(), &found);
  return found != nullptr ? found->pw_dir : "/";
}

// Of the nearest folder that exists.
uid_t owner_of(const std::string& path) {
  if (const auto status = status_of(path)) return status->st_uid;
  return directory_of(path) == path ? 0 : owner_of(directory_of(path));
}

}  // namespace

std::string home_directory() {
  const std::string home = environment_variable("HOME");
  return home.empty() ? home_in_account() : home;
}

std::string cache_directory() {
  const std::string named =
      environment_variable("XDG_CACHE_HOME", join_path(home_directory(), ".cache"));
  const bool is_ours = named.starts_with('/') && (geteuid() != 0 || owner_of(named) == 0);
  return is_ours ? named : join_path(home_in_account(), ".cache");
}

}  // namespace memimg
