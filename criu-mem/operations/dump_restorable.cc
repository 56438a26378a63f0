// A dump that CRIU takes, with us as its page server.
#include <linux/mount.h>
#include <linux/seccomp.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <thread>

#include <memimg/restore.h>

#include "criu-mem/capture/freezing/lazy_wait.h"
#include "criu-mem/capture/freezing/tracer.h"
#include "criu-mem/capture/kernel/procfs.h"
#include "criu-mem/checkpoint/chains.h"
#include "criu-mem/checkpoint/checkpoint_reader.h"
#include "criu-mem/criu/criu_arguments.h"
#include "criu-mem/files/mapped_files.h"
#include "criu-mem/operations/criu_watchdog.h"
#include "criu-mem/operations/dump.h"
#include "criu-mem/operations/on_store.h"
#include "criu-mem/operations/receiving.h"
#include "images/runs/laid_out_directory.h"
#include "images/util/socket.h"

namespace memimg {
namespace {

// Where CRIU writes its small images while the target is frozen. If we may mount, that is a tmpfs
// with no mount point: no disk can stall it, and it ends with us.
class ImageDirectory {
 public:
  ImageDirectory() {
    const File context(static_cast<int>(syscall(SYS_fsopen, "tmpfs", FSOPEN_CLOEXEC)), "tmpfs");
    const int id = context.descriptor();
    if (syscall(SYS_fsconfig, id, FSCONFIG_SET_STRING, "mode", "700", 0) == 0 &&
        syscall(SYS_fsconfig, id, FSCONFIG_CMD_CREATE, nullptr, nullptr, 0) == 0)
      mount_ = File(static_cast<int>(syscall(SYS_fsmount, id, FSMOUNT_CLOEXEC, 0)), "tmpfs");
    path_ = mount_.is_open() ? proc_path(getpid(), fmt::format("fd/{}", mount_.descriptor()))
                             : on_disk_.emplace().path();
  }

  const std::string& path() const { return path_; }

 private:
  File mount_;
  std::optional<ScratchDirectory> on_disk_;
  std::string path_;
};

bool awaits_pages(int pid) {
  try {
    return std::ranges::any_of(read_smaps(pid),
                               [](const Area& area) { return area.has(Area::kUserfaultMissing); });
  } catch (const Error&) {
    return false;  // It has exited, or CRIU will say what is wrong.
  }
}

// CRIU takes a page that a lazy restore has yet to give for one that was never touched.
void await_all_pages(const std::vector<int>& pids, const DumpOptions& options) {
  const auto deadline = std::chrono::steady_clock::now() + options.capture.timeout;
  for (const int pid : pids) {
    for (; awaits_pages(pid); std::this_thread::sleep_for(kTick)) {
      check_cancelled(options.store.progress);
      if (std::chrono::steady_clock::now() < deadline) continue;
      fail(ErrorCode::kBusy,
           "process {} gets pages from a userfaultfd, as in a lazy restore, and CRIU would save "
           "zeros for those to come; try again later, or {}",
           pid, describe(Remedy::kRaiseTimeout));
    }
  }
}

bool has_seccomp_filter(int pid) {
  return std::ranges::any_of(list_threads(pid), [](int tid) {
    return ProcFields(try_read_proc(tid, "status").value_or("")).number("Seccomp") ==
           SECCOMP_MODE_FILTER;
  });
}

// CRIU lets a sleeping thread go on through restart_syscall, and no SleepGuard can step in while
// CRIU is the tracer. Any thread may be asleep by the time that CRIU stops it.
void check_sleepers_survive_criu(const std::vector<int>& pids, CaptureOptions options) {
  if (std::ranges::none_of(pids, has_seccomp_filter)) return;
  options.tree = true;
  Tracer tracer(pids.front(), options);
  const Freeze freeze = tracer.freeze();
  tracer.run([&] {
    for (const FrozenProcess& process : freeze.processes()) {
      for (const FrozenThread& thread : process.threads) {
        if (may_call_restart_syscall(thread.stop.tid)) continue;
        fail(ErrorCode::kUnsupported,
             "CRIU could kill process {}: a sleep that it interrupts goes on through "
             "restart_syscall, and the seccomp filter of thread {} is not known to allow that; "
             "add it to the filter, and run memimg as root with no filter of its own",
             process.pid, thread.stop.tid);
      }
    }
  });
}

uint64_t resident_bytes(const std::vector<int>& pids) {
  uint64_t bytes = 0;
  for (const int pid : pids)
    bytes += ProcFields(try_read_proc(pid, "status").value_or("")).number("RssAnon") * kKiB;
  return bytes;
}

// Ours, and CRIU's. A stream would only refer to the process's pages, and CRIU goes on to change
// one of them. Packets are copied as they are sent.
std::pair<File, File> make_page_sockets(std::chrono::nanoseconds patience) {
  std::pair<File, File> ends = make_socket_pair(SOCK_SEQPACKET);
  const int crius = ends.second.descriptor();
  const int room = 2 * kMiB;
  if (setsockopt(crius, SOL_SOCKET, SO_SNDBUFFORCE, &room, sizeof room) != 0)
    setsockopt(crius, SOL_SOCKET, SO_SNDBUF, &room, sizeof room);
  // If even the watchdog stalls, as under SIGSTOP, CRIU fails a little later by itself.
  const int64_t microseconds = patience / std::chrono::microseconds(1) * 3 / 2;
  const timeval limit{static_cast<time_t>(microseconds / 1'000'000),
                      static_cast<suseconds_t>(microseconds % 1'000'000)};
  for (const int option : {SO_SNDTIMEO, SO_RCVTIMEO})
    setsockopt(crius, SOL_SOCKET, option, &limit, sizeof limit);
  return ends;
}

// Returns the names of the page sets. CRIU's other images are in `directory`.
std::vector<std::string> run_criu_dump(int pid, const std::string& directory,
                                       CheckpointWriter& writer, const DumpOptions& options,
                                       const CriuCommand& command) {
  std::vector<std::string> page_sets;
  const std::vector<int> pids = list_tree(pid);
  await_all_pages(pids, options);
  for (const int each : pids) await_lazy_restore(each, options.capture);
  check_sleepers_survive_criu(pids, options.capture);
  const Reception reception{
      false, options.store.progress, resident_bytes(pids),
      [&](DumpKind /*kind*/, const std::vector<std::string>& names) { page_sets = names; }};
  auto [ours, crius] = make_page_sockets(patience_of(options.capture));
  CriuRun criu(command,
               setup_for_dump(pid, directory, crius.descriptor(), options.capture.timeout));
  crius = {};
  // Its hanging up is also what makes CRIU give up if we fail.
  CriuWatchdog watchdog(criu.pid(), pid, ours, patience_of(options.capture));
  PlainConnection connection(std::move(ours), options.store.progress);
  const bool is_whole = receive_dump(connection, writer, options.store, reception);
  watchdog.finish();
  watchdog.check_not_given_up();
  criu.check();
  if (!is_whole) fail(ErrorCode::kIo, "{} sent us no dump; check its arguments", command.program);
  return page_sets;
}

// CRIU's images as a snapshot, which has no pages.
std::shared_ptr<const SnapshotData> read_description(const std::string& directory, int pid,
                                                     bool with_files) {
  SnapshotBuilder data = read_checkpoint(open_chain(local_store(), directory));
  if (with_files) {
    const bool sees_our_files =
        read_link(proc_path(pid, "ns/mnt")) == read_link("/proc/self/ns/mnt");
    find_mapped_files(data,
                      {std::nullopt, sees_our_files ? "" : proc_path(pid, "root"), directory});
  }
  return std::move(data).build();
}

StoreResult take_restorable(int pid, const std::string& place, const DumpOptions& options,
                            const CriuCommand& command) {
  const std::shared_ptr<Store> store = store_for_child(place, options.store);
  const ImageDirectory images;
  CheckpointWriter writer(*store, place, options.store, open_parent(store, options.store),
                          getpagesize());
  writer.preload_parent();
  DirectoryLayout no_pages;
  for (const std::string& name : run_criu_dump(pid, images.path(), writer, options, command))
    lay_out_plain({{name}, {}}, 1, getpagesize(), no_pages);
  const LaidOutDirectory pagemaps(no_pages, images.path(), {});
  writer.describe_fed_memory(read_description(images.path(), pid, writer.stores_files()));
  const File stats = File::try_open(join_path(images.path(), "stats-dump"));
  return writer.finish(stats.is_open() ? frozen_time_in(stats.read_to_end()) : std::nullopt);
}

}  // namespace

StoreResult dump_restorable(int pid, const std::string& directory, const DumpOptions& options,
                            const CriuCommand& criu) {
  if (options.capture.live || options.capture.partial) {
    fail(ErrorCode::kInvalidArgument,
         "a restorable dump cannot be live or partial: CRIU stops every thread throughout");
  }
  const auto start = std::chrono::steady_clock::now();
  StoreResult result = take_restorable(check_target(pid), directory, options, criu);
  if (options.auto_dedup) dedup_after_dump(store_with(options.store.remote), result);
  result.total = std::chrono::steady_clock::now() - start;
  return result;
}

}  // namespace memimg
