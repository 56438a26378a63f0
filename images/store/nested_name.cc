#include "images/store/nested_name.h"

#include "images/util/file.h"
#include "images/util/path.h"
#include "images/util/text.h"

namespace memimg {
namespace {

std::string without_transport(const std::string& name) {
  for (const char* transport : {"oci:", "oci-archive:", "docker-archive:", "dir:"}) {
    const auto rest = between(name, transport, "");
    if (rest && !rest->starts_with("//")) return std::string(*rest);
  }
  return name;
}

bool can_hold_names(const std::string& path) {
  const auto status = status_of(path);
  return status && (!S_ISDIR(status->st_mode) || status_of(join_path(path, "index.json")) ||
                    status_of(join_path(path, "manifest.json")));
}

}  // namespace

NestedName NestedName::split(const std::string& name) {
  if (status_of(name)) return {name, ""};
  const std::string path = without_transport(name);
  if (status_of(path)) return {path, ""};
  for (size_t end = path.size(); end-- > 1;) {
    if ((path[end] == '/' || path[end] == ':') && can_hold_names(path.substr(0, end)))
      return {path.substr(0, end), path.substr(end + 1)};
  }
  return {name, ""};
}

}  // namespace memimg
