#pragma once

#include <cstdlib>
#include <string>

namespace memimg {

// One that is empty counts as not set.
inline std::string environment_variable(const std::string& name,
                                        const std::string& otherwise = "") {
  const char* value = secure_getenv(name.c_str());
  return value != nullptr && *value != '\0' ? value : otherwise;
}

// $HOME, or else the one in the user's account, as a service may have no such variable.
std::string home_directory();
// $XDG_CACHE_HOME, or else ~/.cache. Under sudo those may be another user's, who could not write
// to the folders that root would make there; root then gets its own.
std::string cache_directory();

}  // namespace memimg
