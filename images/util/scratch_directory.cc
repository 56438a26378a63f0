// A scratch directory is locked for as long as it has an owner. So one that bears our name, is
// private to our user and can be locked has been abandoned.
#include <unistd.h>

#include <memimg/scratch_directory.h>

#include "images/util/directory_locks.h"
#include "images/util/filesystem.h"
#include "images/util/path.h"
#include "images/util/text.h"

namespace memimg {
namespace {

// A name goes on with the mark of a boot, a dash, and six random letters.
constexpr std::string_view kScratchPrefix = "memimg-scratch-";
constexpr size_t kBootMarkBytes = 8;
constexpr std::string_view kRandomPart = "-XXXXXX";

std::string boot_mark() {
  const File boot = File::try_open("/proc/sys/kernel/random/boot_id");
  std::string mark = boot.is_open() ? boot.read_to_end() : "";
  mark.resize(kBootMarkBytes, '0');
  return mark;
}

// Follows no link and enters no mount, as rmdir refuses a mount point with another error than a
// full directory. What cannot be removed stays.
void remove_within_mount(const std::string& path) {
  if (unlink(path.c_str()) == 0 || rmdir(path.c_str()) == 0) return;
  if (errno != ENOTEMPTY && errno != EEXIST) return;
  try {
    for (const std::string& name : list_directory(path)) remove_within_mount(join_path(path, name));
  } catch (const Error&) {
    return;
  }
  rmdir(path.c_str());
}

File open_scratch(const std::string& path) {
  return File::try_open(path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW);
}

void remove_if_abandoned(const std::string& path, bool is_of_this_boot) {
  const File directory = open_scratch(path);
  // Another machine's lock would not show.
  if (!directory.is_open() || (!is_of_this_boot && is_served(directory))) return;
  if (is_private(directory) &&
      lock_directory(directory, LockKind::kExclusive) == LockOutcome::kTaken &&
      directory.is_still_at_its_path())
    remove_within_mount(path);
}

void sweep_scratch(const std::string& parent, const std::string& mark) {
  try {
    for (const std::string& name : list_directory(parent)) {
      const std::string_view rest = between(name, kScratchPrefix, "").value_or("");
      if (rest.size() == kBootMarkBytes + kRandomPart.size() && rest[kBootMarkBytes] == '-')
        remove_if_abandoned(join_path(parent, name), rest.starts_with(mark));
    }
  } catch (const Error&) {
    // Not every directory can be listed, and the caller's work does not depend on it.
  }
}

}  // namespace

struct ScratchDirectory::Lock {
  File directory;
};

ScratchDirectory::ScratchDirectory(const std::string& parent) : lock_(std::make_unique<Lock>()) {
  const std::string where = canonical_path(parent.empty() ? temporary_directory() : parent);
  const std::string mark = boot_mark();
  sweep_scratch(where, mark);
  // Until it is locked, another sweep may take it for an abandoned one.
  constexpr int kMostTries = 100;
  for (int tries = 0; !lock_->directory.is_open(); ++tries) {
    if (tries == kMostTries) fail(ErrorCode::kIo, "a new directory in {} does not stay", where);
    path_ = fmt::format("{}/{}{}{}", where, kScratchPrefix, mark, kRandomPart);
    if (mkdtemp(path_.data()) == nullptr) fail_errno("cannot create a directory in {}", where);
    lock_->directory = lock_draft(path_);
  }
}

ScratchDirectory::~ScratchDirectory() { remove(); }

void ScratchDirectory::remove() const { remove_within_mount(path_); }

}  // namespace memimg
