// Copying, replacing and removing whole directories, and clearing up after a writer that died.
#include <unistd.h>

#include "images/store/directory_names.h"
#include "images/store/directory_store.h"
#include "images/util/buffer.h"
#include "images/util/directory_locks.h"
#include "images/util/filesystem.h"
#include "images/util/path.h"
#include "images/util/text.h"

namespace memimg {
namespace {

bool is_real_directory(const std::string& path) {
  struct stat status {};
  return lstat(path.c_str(), &status) == 0 && S_ISDIR(status.st_mode);
}

}  // namespace

void DirectoryStore::copy_tree(const std::string& from, const std::string& to) {
  if (const auto target = read_link(from)) return write_link(*target, to);
  if (is_real_directory(from)) {
    make_directory(to);
    for (const std::string& name : list_directory(from)) {
      if (!is_removed_but_open(name)) copy_tree(join_path(from, name), join_path(to, name));
    }
    return;
  }
  if (link(from, to)) return;
  const File source = File::open_regular(from);
  const File copy = create(to);
  const BorrowedBuffer buffer(kBatchBytes);
  const uint64_t size = source.size();
  for (uint64_t offset = 0; offset < size; offset += kBatchBytes) {
    const MutableBytes piece = buffer.bytes().first(std::min(kBatchBytes, size - offset));
    source.read_at(offset, piece);
    write(copy, offset, piece);
  }
  copy.finish_writing();
}

void DirectoryStore::remove_tree(const std::string& directory) {
  std::vector<std::string> names = list_directory(directory);
  std::stable_partition(names.begin(), names.end(),
                        [](const auto& name) { return name != kUnfinishedName; });
  for (const std::string& name : names) {
    const std::string path = join_path(directory, name);
    if (is_real_directory(path)) {
      try {
        remove_tree(path);
      } catch (const Error&) {
        // The rest can still go. Then this keeps its directory from going.
      }
    } else if (is_removed_but_open(name)) {
      ::unlink(path.c_str());  // It works only if its user has died.
    } else {
      unlink(path);
    }
  }
  unlink(directory);
}

void DirectoryStore::discard(const std::string& directory) {
  try {
    remove_tree(directory);
  } catch (const Error&) {
    const File left = File::try_open(directory, O_RDONLY | O_DIRECTORY);
    if (!left.is_open() || !is_served(left)) throw;
    throw_away(directory);
  }
}

void DirectoryStore::throw_away(const std::string& directory) {
  const std::string trash = join_path(directory_of(directory), kTrashName);
  if (!make_directory(trash) && !is_real_directory(trash))
    fail(ErrorCode::kInvalidArgument, "{} is not a directory; remove it", trash);
  rename(directory, join_path(trash, to_hex(random_bytes(8))));
  empty_trash(directory_of(directory));
}

void DirectoryStore::empty_trash(const std::string& folder) {
  try {
    if (const std::string trash = join_path(folder, kTrashName); is_real_directory(trash))
      remove_tree(trash);
  } catch (const Error&) {
    // Something in it is still open.
  }
}

// Readers look for a place that is missing at its aside path, so they find it at every step.
void DirectoryStore::replace_in_steps(const std::string& draft, const std::string& place) {
  rename(place, aside_path(place));
  try {
    rename(draft, place);
  } catch (const Error&) {
    settle(place);
    throw;
  }
}

void DirectoryStore::settle(const std::string& place) {
  if (const std::string aside = aside_path(place); is_real_directory(aside)) {
    const bool is_replaced = status_of(place).has_value();
    if (!is_replaced) rename(aside, place);
    flush(directory_of(place));
    if (is_replaced) throw_away(aside);
  }
  if (is_real_directory(place) && status_of(join_path(place, kUnfinishedName))) remove_tree(place);
}

void DirectoryStore::sweep(const std::string& place) {
  if (!is_real_directory(canonical_path(directory_of(place)))) return;
  empty_trash(directory_of(place));
  const std::string partial = partial_path(place);
  const File held = lock_draft(partial);
  if (!held.is_open() && status_of(partial)) return;  // Its writer is alive.
  settle(place);
  if (held.is_open()) discard(partial);
}

void DirectoryStore::remove(const std::string& place) {
  sweep(place);
  const std::string partial = partial_path(place);
  rename(place, partial);
  flush(directory_of(place));
  discard(partial);
}

}  // namespace memimg
