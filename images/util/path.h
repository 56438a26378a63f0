#pragma once

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include <memimg/remote_options.h>
#include <memimg/scratch_directory.h>

namespace memimg {

// Whether it names something in a directory, and nothing beyond it.
bool is_plain_name(const std::string& name);
std::string directory_of(const std::string& path);
std::string name_of(const std::string& path);
std::string join_path(const std::string& directory, const std::string& name);

// Absolute, without links or a trailing slash. The last parts need not exist. A link into
// another process's mounts, such as /proc/PID/root, stays: there is no other way there.
std::string canonical_path(const std::string& path);
// The way from the directory `from` to `to`; both canonical.
std::string relative_path(const std::string& to, const std::string& from);
// Where `path` leads for a process whose root is `root`: no link or ".." gets out of it.
std::string resolve_under(const std::string& root, const std::string& path);
// The same in any tree. `link_at` gives the target of the link at an absolute path, if there is
// one. Parts that do not exist stay as they are. The root itself is "".
using LinkAt = std::function<std::optional<std::string>(const std::string& path)>;
std::string follow_links(std::string path, const LinkAt& link_at);
// The rest of `path` after the directory `prefix`: "" or from a slash on. The root is "" here too.
std::optional<std::string> path_below(const std::string& prefix, const std::string& path);

std::optional<std::string> read_link(const std::string& path);
// Sorted names, without "." and "..".
std::vector<std::string> list_directory(const std::string& path);

// $TMPDIR, else /var/tmp: what we put there can be as large as a process, and /tmp is often memory.
std::string temporary_directory();

}  // namespace memimg
