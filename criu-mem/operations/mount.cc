#include <set>

#include <memimg/mount.h>

#include "criu-mem/files/bundle.h"
#include "criu-mem/mount/fuse_mount.h"
#include "criu-mem/operations/on_store.h"
#include "criu-mem/operations/open_snapshot.h"
#include "criu-mem/operations/store_tree.h"

namespace memimg {
namespace {

// `options`, with an on_warning that is set, is thread-safe and does not repeat itself: the kernel
// asks several times for a page that fails.
MountOptions warning_once(MountOptions options) {
  struct Said {
    std::mutex mutex;
    std::set<std::string> messages;
  };
  options.on_warning = [said = std::make_shared<Said>(),
                        warn = std::move(options.on_warning)](const std::string& message) {
    constexpr size_t kRemembered = 1000;
    const std::lock_guard lock(said->mutex);
    if (said->messages.size() == kRemembered) said->messages.clear();
    if (said->messages.insert(message).second && warn) warn(message);
  };
  return options;
}

// What a mount hides could be what it has to read.
std::string mount_point(const std::string& directory) {
  std::string path = canonical_path(directory);
  if (!list_directory(path).empty())
    fail(ErrorCode::kInvalidArgument, "{} is not empty; mount on an empty directory", directory);
  return path;
}

void serve_tree(Tree& tree, const std::string& directory, const std::optional<std::string>& program,
                const MountOptions& options) {
  const std::unique_ptr<FuseMount> mount = FuseMount::start(tree, directory, options.on_warning);
  if (options.on_mounted) options.on_mounted(program);
  while ((!options.progress || options.progress(0, 0)) &&
         !mount->await_end(std::chrono::milliseconds(100)))
    tree.tidy();
}

// An unpacked archive holds one checkpoint too, but is a source of its own.
bool is_folder_of_checkpoints(const Store& store, const std::string& place) {
  try {
    const auto is_checkpoint = [&](const std::string& name) {
      return Level::looks_like_one(store, join_path(place, name));
    };
    return !Level::looks_like_one(store, place) && !is_checkpoint(kImagesFolder) &&
           std::ranges::any_of(store.list(place), is_checkpoint);
  } catch (const Error&) {
    return false;  // It is no folder. Opening it says what it is.
  }
}

}  // namespace

void serve_mount(const Snapshot& snapshot, const std::string& directory,
                 const MountOptions& options) {
  const auto& hold = OpenSnapshot::of(snapshot).origin().hold;
  if (hold && hold->is_frozen())
    fail(ErrorCode::kInvalidArgument, "a mount would keep its target frozen; open a copy of it");
  const std::string point = mount_point(directory);
  const MountOptions settled = warning_once(options);
  const auto tree = std::make_shared<SnapshotTree>(snapshot, settled);
  tree->find(SnapshotTree::kCore);  // So that a failure is the caller's, and not a reader's.
  std::optional<std::string> program = tree->program();
  if (program) program = join_path(point, *program);
  serve_tree(*tree, point, program, settled);
}

void serve_mount(const std::string& source, const std::string& directory,
                 const MountOptions& options, const OpenOptions& open) {
  const std::string point = mount_point(directory);
  const std::shared_ptr<Store> store = store_with(open.remote);
  const MountOptions settled = warning_once(options);
  if (!is_url(source) && is_folder_of_checkpoints(*store, source)) {
    // Listing the store would then mean asking ourselves.
    if (point.starts_with(store->locate(source) + "/"))
      fail(ErrorCode::kInvalidArgument, "{} is inside {}; mount it elsewhere", directory, source);
    StoreTree tree(store, source, settled, open);
    return serve_tree(tree, point, std::nullopt, settled);
  }
  OpenOptions copying = open;
  copying.copy = true;
  const Snapshot snapshot = Snapshot::open(source, copying);
  for (const std::string& warning : snapshot.warnings()) settled.on_warning(warning);
  serve_mount(snapshot, directory, options);
}

}  // namespace memimg
