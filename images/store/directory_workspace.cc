#include "images/store/directory_workspace.h"

#include "images/util/directory_locks.h"
#include "images/util/path.h"

namespace memimg {
namespace {

constexpr const char* kTokenName = ".memimg-resume";

}  // namespace

DirectoryStore::Workspace::~Workspace() {
  try {
    if (!is_kept_) store_.discard(path_);
  } catch (const std::exception&) {
    // The next writer sweeps it.
  }
}

void DirectoryStore::Workspace::make(const std::string& place,
                                     const std::optional<std::string>& token) {
  if (store_.make_directory(path_)) directory_ = lock_draft(path_);
  if (!directory_.is_open()) {
    fail(ErrorCode::kBusy, "another command is writing {}; wait for it or choose another directory",
         place);
  }
  is_kept_ = token.has_value();
  if (token) store_.write_file(join_path(path_, kTokenName), *token);
}

bool DirectoryStore::Workspace::take_up(const std::string& token) {
  File directory = lock_draft(path_);
  if (!directory.is_open() || !is_private(directory)) return false;
  const File file = File::try_open(join_path(path_, kTokenName), O_RDONLY | O_NOFOLLOW);
  if (!file.is_open() || file.read_to_end() != token) return false;
  directory_ = std::move(directory);
  return true;
}

void DirectoryStore::Workspace::clear_debris(const std::string& prefix) {
  for (const std::string& name : list_directory(directory_of(path_))) {
    const std::string path = join_path(directory_of(path_), name);
    if (!name.starts_with(prefix)) continue;
    try {
      // An empty one may be so new that its writer has yet to lock it.
      if (path != path_ && (list_directory(path).empty() || status_of(join_path(path, kTokenName))))
        continue;
      if (const File held = lock_draft(path); held.is_open() && is_private(held))
        store_.discard(path);
    } catch (const Error&) {
      // It has just gone, or is not ours.
    }
  }
}

void DirectoryStore::Workspace::forget_token() {
  store_.unlink(join_path(path_, kTokenName));
  store_.flush(path_);
  is_kept_ = false;
}

}  // namespace memimg
