// Restoring with CRIU. It loads from a scratch directory the pages that it must, checked as they
// are written there, and the rest come straight from the chain through a userfaultfd.
#include <unistd.h>

#include <thread>

#include <memimg/restore.h>

#include "criu-mem/capture/kernel/kernel_features.h"
#include "criu-mem/capture/kernel/procfs.h"
#include "criu-mem/checkpoint/flat_layout.h"
#include "criu-mem/checkpoint/parking_layout.h"
#include "criu-mem/criu/criu_arguments.h"
#include "criu-mem/criu/resume_gate.h"
#include "criu-mem/lazy/deferral.h"
#include "criu-mem/lazy/lazy_daemon.h"
#include "criu-mem/lazy/working_set.h"
#include "criu-mem/operations/open.h"
#include "images/format/level.h"
#include "images/runs/laid_out_directory.h"
#include "images/runs/page_set_name.h"
#include "images/runs/pending_file.h"
#include "images/util/text.h"

namespace memimg {
namespace {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;
using Stage = LazySocket::Stage;

// Below this, writing the pages out costs less than running the gate's script.
constexpr uint64_t kWorthAGate = 4 * kMiB;

uint64_t bytes_to_restore(const SnapshotData& data) {
  uint64_t bytes = 0;
  for (const ProcessRecord& process : data.processes())
    bytes += process.own.ranges(ExtentKind::kStored).bytes();
  for (const FileRecord& file : data.files()) {
    if (shared_object_id(file.page_set)) bytes += file.runs.ranges(ExtentKind::kStored).bytes();
  }
  return bytes;
}

// How long processes from a URL have the network to themselves, before their other pages follow.
constexpr Clock::duration kHeadStart = 200ms;

bool is_far(const SnapshotData& data) {
  const auto is_far_run = [](const Run& run) {
    return run.backing != nullptr && run.backing->is_far();
  };
  return std::ranges::any_of(data.processes(), [&](const ProcessRecord& process) {
    return std::ranges::any_of(process.own, is_far_run);
  });
}

std::string how_to_free(int pid) {
  const ProcStat stat = stat_of(pid);
  if (stat.state() != 'Z' || !is_gone(pid)) return "end that process";
  return fmt::format("that process has ended, and its parent, {}, must reap it", stat.parent());
}

// One restore, whoever runs CRIU.
class Restoration {
 public:
  Restoration(const std::string& source, const std::optional<LazyOptions>& lazy,
              const std::string& scratch_directory, Progress progress, const RemoteOptions& remote)
      : lazy_(lazy.value_or(LazyOptions())), progress_(std::move(progress)) {
    const WorkingSet used = open_working_set();
    OpenOptions options;
    options.scratch_directory = scratch_directory;
    options.progress = progress_;
    options.remote = remote;
    options.remote.is_cancelled = [this, theirs = remote.is_cancelled] {
      return !is_running_ && theirs && theirs();
    };
    scratch_directory_ = scratch_directory_of(options);
    data_ = open_restorable(source, options);
    result_.warnings = data_->warnings();
    result_.pages_before = bytes_to_restore(*data_) / data_->page_size();
    if (data_->page_size() != static_cast<uint64_t>(getpagesize())) {
      fail(ErrorCode::kUnsupported, "{} has pages of {} bytes, and this machine's have {}", source,
           data_->page_size(), getpagesize());
    }
    if (is_far(*data_)) {
      begin_fetching(used);
    } else {
      working_set_ = pages_of(used);
    }
  }

  RestoreResult run_criu(const RestoreOptions& options) {
    if (options.lazy && !has_userfaultfd_events()) {
      fail(ErrorCode::kUnsupported,
           "a lazy restore needs userfaultfd(2), which this kernel or user lacks; run as root");
    }
    if (!try_criu(options)) {
      may_use_gate_ = false;
      at_gate_.clear();
      try_criu(options);
    }
    return finish();
  }

  RestoreResult serve(const std::string& directory, const LazyPagesOptions& options) {
    if (status_of(join_path(directory, names::kInventory))) {
      fail(ErrorCode::kInvalidArgument, "{} has images already; choose another directory",
           directory);
    }
    const PagesByProcess deferred = defer_all_but(*data_, working_set_);
    DirectoryLayout layout = lay_out(deferred);
    const ParkingByProcess parked = park(deferred, layout);
    const LaidOutDirectory images(layout, directory, progress_);
    LazyDaemon daemon(
        *data_, deferred, parked,
        daemon_options(options.work_directory.empty() ? directory : options.work_directory));
    if (options.on_ready) options.on_ready();
    while (daemon.stage() == Stage::kRestoring) {
      check_cancelled(progress_);
      daemon.attend();
    }
    if (daemon.stage() == Stage::kFailed)
      fail(ErrorCode::kIo, "CRIU gave up the restore from {}; see its log", directory);
    note_running(daemon.root_pid());
    note_lazy(bytes_in(deferred));
    deliver_the_rest(daemon);
    return finish();
  }

 private:
  // False if CRIU would not use the userfaultfd, which the caller had not asked for.
  bool try_criu(const RestoreOptions& options) {
    std::optional<ScratchDirectory> scratch(scratch_directory_);
    const std::string& directory = scratch->path();
    const std::string pid_file = join_path(directory, "pid");
    // If we fail, ending the gate and then the daemon is what ends CRIU.
    std::optional<CriuRun> criu;
    std::optional<LazyDaemon> daemon;
    std::optional<ResumeGate> gate;

    const std::optional<PagesByProcess> deferred =
        options.lazy ? defer_lazily(gate) : defer_until_gate(gate);
    DirectoryLayout layout = lay_out(deferred);
    const ParkingByProcess parked = options.lazy ? park(*deferred, layout) : ParkingByProcess();
    const LaidOutDirectory images(std::exchange(layout, {}), directory, progress_);
    if (deferred)
      daemon.emplace(*data_, *deferred, parked,
                     daemon_options(work_directory_in(options.criu).value_or(directory)));
    const std::optional<int> taken = await_pids();
    criu.emplace(options.criu,
                 setup_for_restore(options.criu, directory, pid_file, daemon.has_value(),
                                   gate ? gate->script_path() : ""));

    if (daemon) await_criu(*criu, *daemon, gate, options.lazy.has_value());
    if (daemon && criu->failed_to_be_lazy()) {
      if (!options.lazy) return false;
      fail(ErrorCode::kUnsupported,
           "CRIU cannot restore this lazily: a process in a user namespace needs the sysctl "
           "vm.unprivileged_userfaultfd, and a work directory must be among CRIU's arguments");
    }
    check_restored(*criu, taken);
    const std::optional<int> pid =
        daemon ? restored_pid(*daemon) : restored_pid(options.criu, pid_file);
    if (!pid)
      fail(ErrorCode::kIo, "{} restored nothing; check its arguments", options.criu.program);
    note_running(*pid);
    if (options.lazy) {
      if (time_before_filling() == 0s) daemon->start_filling();
      note_lazy(bytes_in(*deferred) - bytes_in(at_gate_));
    }
    if (options.on_running) options.on_running(result_);
    scratch.reset();
    if (daemon) deliver_the_rest(*daemon);
    return true;
  }

  WorkingSet open_working_set() {
    const std::string& path = lazy_.working_set;
    if (lazy_.record && path.empty())
      fail(ErrorCode::kInvalidArgument, "a recording needs the name of a working set to write");
    if (path.empty()) return {};
    // A recording replaces only an earlier one, or an empty file.
    const std::optional<struct stat> status = status_of(path);
    if (!status && !lazy_.record)
      fail(ErrorCode::kNotFound, "there is no working set {}; {}", path, describe(Remedy::kRecord));
    WorkingSet used;
    if (!lazy_.record || (status && (status->st_size > 0 || !S_ISREG(status->st_mode))))
      used = parse_working_set(path, File::open_regular(path).read_to_end());
    if (!lazy_.record) return used;
    recording_.emplace(canonical_path(path));
    return {};
  }

  // From a URL, the first pages can be on their way while the rest is worked out.
  void begin_fetching(const WorkingSet& used) {
    PagesByProcess stored;
    for (const ProcessRecord& process : data_->processes())
      stored[process.pid] = process.own.ranges(ExtentKind::kStored);
    working_set_ = pages_worth_a_wait(used, stored);
    head_start_ = kHeadStart;
    for (const ProcessRecord& process : data_->processes()) {
      process.own.expect(RangeSet(Range::everything()) - process.restore.lazy);
      process.own.expect(working_set_[process.pid]);
    }
  }

  // Pages that must be in place first are quickest through the userfaultfd too, on all cores and
  // with no copy on disk, while a gate holds the processes.
  bool try_gate(std::optional<ResumeGate>& gate, const PagesByProcess& pages) {
    if (may_use_gate_ && bytes_in(pages) >= kWorthAGate && has_userfaultfd_events() &&
        gate.emplace().works()) {
      at_gate_ = pages;
      return true;
    }
    gate.reset();
    return false;
  }

  std::optional<PagesByProcess> defer_until_gate(std::optional<ResumeGate>& gate) {
    return try_gate(gate, defer_unshared(*data_)) ? std::optional(at_gate_) : std::nullopt;
  }

  PagesByProcess defer_lazily(std::optional<ResumeGate>& gate) {
    PagesByProcess all = defer_all_but(*data_, {});
    PagesByProcess later = defer_all_but(*data_, working_set_);
    PagesByProcess first;
    for (const auto& [pid, pages] : all) first[pid] = pages - later.at(pid);
    return try_gate(gate, first) ? all : later;
  }

  DirectoryLayout lay_out(const std::optional<PagesByProcess>& deferred) const {
    return deferred ? lay_out_lazy_directory(*data_, *deferred) : lay_out_flat_directory(*data_);
  }

  // Parks, in their `images`, the processes that will run before they have the `deferred` pages.
  ParkingByProcess park(const PagesByProcess& deferred, DirectoryLayout& images) {
    ParkingByProcess parked;
    for (const auto& [pid, pages] : deferred) {
      const Process& process = data_->process(pid);
      if (!pages.empty()) parked[pid] = park_in_images(process, data_->page_size(), images);
      if (can_run_early(process)) continue;
      result_.warnings.push_back(fmt::format(
          "process {} gets all its pages before it runs, as only a 64-bit process on x86-64 or "
          "arm64 can be restored lazily",
          pid));
    }
    return parked;
  }

  LazyDaemon::Options daemon_options(const std::string& work_directory) const {
    return {join_path(work_directory, names::kLazySocket), lazy_.record.has_value(),
            lazy_.report_descriptor};
  }

  // A process that was just killed keeps its pid for a while. Returns one that stays taken.
  std::optional<int> await_pids() const {
    if (data_->process(0).pid == 1) return std::nullopt;  // It gets a namespace of its own.
    auto deadline = Clock::now() + 5s;
    for (const Process& process : data_->processes()) {
      const std::string path = proc_path(process.pid, "stat");
      // While its memory is being freed, its size is 0.
      constexpr size_t kSizeField = 23;
      for (bool is_ending = false; status_of(path); std::this_thread::sleep_for(1ms)) {
        if (stat_of(process.pid).field(kSizeField) == 0 && !std::exchange(is_ending, true))
          deadline += 10s;
        if (Clock::now() > deadline) return process.pid;
        check_cancelled(progress_);
      }
    }
    return std::nullopt;
  }

  void await_criu(CriuRun& criu, LazyDaemon& daemon, const std::optional<ResumeGate>& gate,
                  bool is_lazy) const {
    const auto attend_until = [&](const std::function<bool()>& is_over, int descriptor = -1) {
      while (!criu.has_ended() && !is_over()) {
        if (daemon.stage() == Stage::kRestoring) check_cancelled(progress_);
        daemon.attend(criu.descriptor(), descriptor);
      }
    };
    if (gate) {
      attend_until([&] { return gate->is_reached(); }, gate->descriptor());
      if (criu.has_ended()) return;
      daemon.deliver_now(at_gate_, progress_);
      if (!is_lazy) attend_until([&] { return daemon.owes_nothing(); });
      gate->open();
    }
    attend_until([] { return false; });
  }

  static void check_restored(CriuRun& criu, std::optional<int> taken_pid) {
    try {
      criu.check();
    } catch (const Error& error) {
      if (!taken_pid) throw;
      fail(ErrorCode::kBusy, "the restore needs pid {}, which is in use; {} ({})", *taken_pid,
           how_to_free(*taken_pid), error.what());
    }
  }

  // The first process's pid, or none if CRIU succeeded without restoring it.
  static std::optional<int> restored_pid(LazyDaemon& daemon) {
    daemon.await_tracers();
    if (daemon.stage() != Stage::kRunning) return std::nullopt;
    return daemon.root_pid();
  }

  // A file of the caller's may be relative to a directory that we do not know.
  std::optional<int> restored_pid(const CriuCommand& criu, const std::string& our_file) const {
    const std::optional<std::string> callers_file = pid_file_in(criu);
    if (!callers_file && !status_of(our_file)) return std::nullopt;
    const File file = File::try_open(callers_file.value_or(our_file));
    const int in_images = data_->process(0).pid;
    return parse_number<int>(file.is_open() ? file.read_to_end() : "")
        .value_or(in_images == 1 ? 0 : in_images);
  }

  void note_running(int pid) {
    is_running_ = true;
    result_.pid = pid;
    result_.until_running = Clock::now() - start_;
  }

  void note_lazy(uint64_t bytes) {
    result_.pages_lazy = bytes / data_->page_size();
    result_.pages_before -= result_.pages_lazy;
  }

  Clock::duration time_before_filling() const { return lazy_.record.value_or(head_start_); }

  void deliver_the_rest(LazyDaemon& daemon) {
    try {
      const auto until = Clock::now() + time_before_filling();
      while (Clock::now() < until && !daemon.owes_nothing() && (!progress_ || progress_(0, 0)))
        daemon.attend();
      daemon.start_filling();
      if (recording_) write_recording(*recording_, daemon.workers().recorded());
      while (!daemon.owes_nothing()) daemon.attend();
    } catch (const Error& error) {
      fail(error.code(), "process {} is ended, as it cannot be given all its pages: {}",
           result_.pid, error.what());
    }
    result_.pages_asked_for =
        std::min(daemon.workers().bytes_asked_for() / data_->page_size(), result_.pages_lazy);
  }

  // The processes are running, and must not be ended for the sake of a hint.
  void write_recording(const PendingFile& recording, const WorkingSet& used) {
    try {
      recording.file().write(bytes_of(serialize_working_set(used)));
      recording.publish();
    } catch (const Error& error) {
      result_.warnings.push_back(fmt::format("the working set was not saved: {}", error.what()));
    }
  }

  RestoreResult finish() {
    result_.total = Clock::now() - start_;
    return std::move(result_);
  }

  const Clock::time_point start_ = Clock::now();
  const LazyOptions lazy_;
  const Progress progress_;
  std::atomic<bool> is_running_ = false;
  std::string scratch_directory_;
  PagesByProcess working_set_;  // As much of it as is put in place first.
  Clock::duration head_start_{};
  bool may_use_gate_ = true;
  PagesByProcess at_gate_;  // The pages that are given while the gate holds the processes.
  std::optional<PendingFile> recording_;
  std::shared_ptr<const SnapshotData> data_;
  RestoreResult result_;
};

}  // namespace

RestoreResult restore(const std::string& source, const RestoreOptions& options) {
  return Restoration(source, options.lazy, options.scratch_directory, options.progress,
                     options.remote)
      .run_criu(options);
}

RestoreResult serve_lazy_pages(const std::string& source, const std::string& directory,
                               const LazyPagesOptions& options) {
  return Restoration(source, options.lazy, options.scratch_directory, options.progress,
                     options.remote)
      .serve(canonical_path(directory), options);
}

}  // namespace memimg
