#include "images/store/directory_users.h"

#include <linux/magic.h>
#include <sys/vfs.h>

#include <csignal>

#include "images/util/file.h"
#include "images/util/path.h"
#include "images/util/text.h"

namespace memimg {
namespace {

// These refuse a lease for reasons of their own.
bool is_on_network(const File& file) {
  struct statfs filesystem {};
  if (fstatfs(file.descriptor(), &filesystem) != 0) return true;
  const auto type = static_cast<uint32_t>(filesystem.f_type);
  return type == NFS_SUPER_MAGIC || type == CIFS_SUPER_MAGIC || type == SMB2_SUPER_MAGIC;
}

// The kernel grants a write lease only to a file's sole user. Ours ends with the descriptor.
bool is_open_elsewhere(const std::string& path) {
  const File file = File::try_open(path, O_RDONLY | O_NONBLOCK | O_NOFOLLOW);
  // Whoever opens it meanwhile sends us this signal, which unlike SIGIO is ignored by default.
  if (!file.is_open() || is_on_network(file) || fcntl(file.descriptor(), F_SETSIG, SIGURG) != 0)
    return false;
  return fcntl(file.descriptor(), F_SETLEASE, F_WRLCK) != 0 && errno == EAGAIN;
}

}  // namespace

std::vector<std::string> paths_open_in_criu() {
  std::vector<std::string> paths;
  if (!status_of("/proc/self")) return paths;
  for (const std::string& pid : list_directory("/proc")) {
    try {
      if (!parse_number(pid) ||
          !File::open("/proc/" + pid + "/comm").read_to_end().starts_with("criu"))
        continue;
      const std::string descriptors = "/proc/" + pid + "/fd";
      for (const std::string& number : list_directory(descriptors)) {
        if (auto path = read_link(join_path(descriptors, number)); path && path->starts_with('/'))
          paths.push_back(std::move(*path));
      }
    } catch (const Error&) {
      // It has exited, or is not ours to look into.
    }
  }
  return paths;
}

bool has_open_pages(const std::string& directory) {
  return std::ranges::any_of(list_directory(directory), [&](const std::string& name) {
    return between(name, "pages-", ".img") && is_open_elsewhere(join_path(directory, name));
  });
}

}  // namespace memimg
