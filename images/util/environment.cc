#include "images/util/environment.h"

#include <pwd.h>
#include <unistd.h>

#include <array>

namespace memimg {

std::string home_directory() {
  if (std::string home = environment_variable("HOME"); !home.empty()) return home;
  passwd account{};
  passwd* found = nullptr;
  std::array<char, 4096> strings{};
  getpwuid_r(geteuid(), &account, strings.data(), strings.size(), &found);
  return found != nullptr ? found->pw_dir : "/";
}

}  // namespace memimg
