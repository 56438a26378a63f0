// How a directory store's places map to paths: links in their several forms, and the hidden names
// that a checkpoint has on its way in or out.
#pragma once

#include <optional>
#include <string>

namespace memimg {

// In a checkpoint that is being copied into place, where directories cannot be renamed.
inline constexpr const char* kUnfinishedName = ".memimg-unfinished";
// A folder of directories that could not be removed yet.
inline constexpr const char* kTrashName = ".memimg-trash";

// Where a draft is, and a checkpoint that is being removed.
std::string partial_path(const std::string& place);
// Where a checkpoint waits while it is replaced, if directories cannot be swapped.
std::string aside_path(const std::string& place);
// The name of the place that an entry of a folder is the aside path of.
std::optional<std::string> name_set_aside(const std::string& entry);

// What the link `name` says, be it symbolic or a link file.
std::optional<std::string> link_in(const std::string& directory, const std::string& name);
// Where a link in `directory` leads that says `target`.
std::string link_destination(const std::string& directory, const std::string& target);
// `place`, or if that is an alias, what it stands for.
std::string follow_alias(const std::string& place);
// The path that has a place's files now: its own, unless it or a folder above it is set aside.
std::string directory_at(const std::string& place);

}  // namespace memimg
