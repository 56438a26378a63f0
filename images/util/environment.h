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

}  // namespace memimg
