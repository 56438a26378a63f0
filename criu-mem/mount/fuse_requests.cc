#include "criu-mem/mount/fuse_requests.h"

#include <unistd.h>

#include "images/util/buffer.h"

namespace memimg {
namespace {

// Thrown to answer with an error that is no fault.
struct Refusal {
  int error_number;
};

struct stat status_for(const Tree::Item& item) {
  struct stat status {};
  status.st_mode = item.type | S_IRUSR | (item.type == S_IFREG ? 0 : S_IXUSR);
  status.st_nlink = 1;
  status.st_uid = getuid();
  status.st_gid = getgid();
  status.st_size = static_cast<off_t>(item.contents ? item.contents->size() : item.link.size());
  status.st_blocks = static_cast<blkcnt_t>(round_up(status.st_size, S_BLKSIZE) / S_BLKSIZE);
  const int64_t time_ns = std::max<int64_t>(item.modified_ns, 0);
  status.st_atim = status.st_mtim = status.st_ctim = {static_cast<time_t>(time_ns / 1'000'000'000),
                                                      static_cast<long>(time_ns % 1'000'000'000)};
  return status;
}

}  // namespace

fuse_lowlevel_ops FuseRequests::handlers() {
  fuse_lowlevel_ops handlers{};
  handlers.init = [](void* /*self*/, fuse_conn_info* connection) {
    // With this, the kernel would ask for the size before every read.
    connection->want &= ~FUSE_CAP_AUTO_INVAL_DATA;
    connection->want &= ~FUSE_CAP_SPLICE_READ;
  };
  handlers.lookup = handle<&FuseRequests::look_up>;
  handlers.forget = handle<&FuseRequests::forget>;
  handlers.getattr = handle<&FuseRequests::describe>;
  handlers.readlink = handle<&FuseRequests::read_link>;
  handlers.open = handlers.opendir = handle<&FuseRequests::open>;
  handlers.read = handle<&FuseRequests::read>;
  handlers.readdir = handle<&FuseRequests::list>;
  handlers.release = handlers.releasedir = handle<&FuseRequests::release>;
  return handlers;
}

template <auto method, typename... Args>
void FuseRequests::handle(fuse_req_t request, Args... arguments) {
  auto& self = *static_cast<FuseRequests*>(MEMIMG_LIBFUSE(fuse_req_userdata)(request));
  try {
    (self.*method)(request, arguments...);
  } catch (const Refusal& refusal) {
    MEMIMG_LIBFUSE(fuse_reply_err)(request, refusal.error_number);
  } catch (const std::exception& error) {
    self.on_fault_(error.what());
    MEMIMG_LIBFUSE(fuse_reply_err)(request, EIO);
  }
}

Tree::Item FuseRequests::require(const std::string& path) {
  std::optional<Tree::Item> item = tree_.find(path);
  if (!item) throw Refusal{ENOENT};
  return std::move(*item);
}

std::shared_ptr<const FuseRequests::Opened> FuseRequests::opened(const fuse_file_info& info) {
  const std::lock_guard lock(mutex_);
  return opened_.at(info.fh);
}

void FuseRequests::look_up(fuse_req_t request, fuse_ino_t folder, const char* name) {
  const std::string path = folder == Inodes::kTop ? name : inodes_.at(folder).path + "/" + name;
  const Tree::Item item = require(path);
  fuse_entry_param entry{};
  entry.attr = status_for(item);
  entry.attr.st_ino = entry.ino = inodes_.look_up({path, item.version, entry.attr});
  if (MEMIMG_LIBFUSE(fuse_reply_entry)(request, &entry) != 0) inodes_.forget(entry.ino, 1);
}

void FuseRequests::forget(fuse_req_t request, fuse_ino_t inode, uint64_t lookups) {
  inodes_.forget(inode, lookups);
  MEMIMG_LIBFUSE(fuse_reply_none)(request);
}

void FuseRequests::describe(fuse_req_t request, fuse_ino_t inode, fuse_file_info* /*info*/) {
  const Inodes::Known known = inodes_.at(inode);
  struct stat status =
      S_ISREG(known.status.st_mode) ? known.status : status_for(require(known.path));
  status.st_ino = inode;
  MEMIMG_LIBFUSE(fuse_reply_attr)(request, &status, 0);
}

void FuseRequests::read_link(fuse_req_t request, fuse_ino_t inode) {
  MEMIMG_LIBFUSE(fuse_reply_readlink)(request, require(inodes_.at(inode).path).link.c_str());
}

void FuseRequests::open(fuse_req_t request, fuse_ino_t inode, fuse_file_info* info) {
  const Inodes::Known known = inodes_.at(inode);
  Opened fresh{require(known.path), {}};
  // The kernel then looks it up again.
  if (fresh.item.version != known.version) throw Refusal{ESTALE};
  if (fresh.item.type == S_IFDIR) {
    const Tree::Listing listing = tree_.list(known.path);
    fresh.names = {{".", S_IFDIR}, {"..", S_IFDIR}};
    fresh.names.insert(fresh.names.end(), listing.begin(), listing.end());
  }
  std::unique_lock lock(mutex_);
  opened_[info->fh = ++last_handle_] = std::make_shared<const Opened>(std::move(fresh));
  lock.unlock();
  if (MEMIMG_LIBFUSE(fuse_reply_open)(request, info) == 0) return;
  lock.lock();
  opened_.erase(info->fh);
}

// The kernel takes a short answer for the end of the file, and shows zeros after it. So a read that
// fails anywhere fails whole; the kernel then asks again for each page by itself.
void FuseRequests::read(fuse_req_t request, fuse_ino_t /*inode*/, size_t size, off_t offset,
                        fuse_file_info* info) {
  const std::shared_ptr<const FileLayout> file = opened(*info)->item.contents;
  if (!file) throw Refusal{EISDIR};
  const Range wanted = Range::of(Address(offset), size).intersect(Range::of({}, file->size()));
  const BorrowedBuffer buffer(size);
  const MutableBytes bytes = buffer.bytes().first(wanted.size());
  if (!bytes.empty()) file->runs.read(wanted.start, bytes);
  MEMIMG_LIBFUSE(fuse_reply_buf)(request, text_of(bytes).data(), bytes.size());
}

void FuseRequests::list(fuse_req_t request, fuse_ino_t /*inode*/, size_t size, off_t offset,
                        fuse_file_info* info) {
  const std::shared_ptr<const Opened> folder = opened(*info);
  std::string answer(size, '\0');
  size_t used = 0;
  for (auto next = static_cast<size_t>(offset); next < folder->names.size(); ++next) {
    struct stat status {};
    status.st_ino = UINT32_MAX;  // It has no number until it is looked up, and 0 would hide it.
    status.st_mode = folder->names[next].second;
    const size_t needed = MEMIMG_LIBFUSE(fuse_add_direntry)(request, &answer[used], size - used,
                                                            folder->names[next].first.c_str(),
                                                            &status, static_cast<off_t>(next + 1));
    if (needed > size - used) break;
    used += needed;
  }
  MEMIMG_LIBFUSE(fuse_reply_buf)(request, answer.data(), used);
}

void FuseRequests::release(fuse_req_t request, fuse_ino_t /*inode*/, fuse_file_info* info) {
  {
    const std::lock_guard lock(mutex_);
    opened_.erase(info->fh);
  }
  MEMIMG_LIBFUSE(fuse_reply_err)(request, 0);
}

}  // namespace memimg
