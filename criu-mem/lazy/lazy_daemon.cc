#include "criu-mem/lazy/lazy_daemon.h"

#include "criu-mem/lazy/deferral.h"
#include "images/util/socket.h"

namespace memimg {

LazyDaemon::LazyDaemon(const SnapshotData& data, PagesByProcess deferred, const Options& options)
    : data_(data),
      deferred_(std::move(deferred)),
      socket_(options.socket_path,
              {[this](int pid, int host_pid) {
                 kill_switch_.add(host_pid);
                 if (pid == data_.process(0).pid) root_pid_ = host_pid;
               },
               [this](int pid, File userfault) { serve(pid, std::move(userfault)); }}),
      guardian_(kill_switch_, socket_, options.report_descriptor),
      workers_(kill_switch_, data.page_size(),
               options.records ? PageWorkers::Mode::kRecording : PageWorkers::Mode::kAnswering) {
  socket_.publish();
}

LazyDaemon::~LazyDaemon() {
  const std::vector<int> userfaults = workers_.stop();
  if (stage() == LazySocket::Stage::kRunning && deferred_.empty() && userfaults.empty()) {
    kill_switch_.disarm();
  } else {
    guardian_.end_processes(userfaults);
  }
}

void LazyDaemon::serve(int pid, File userfault) {
  const auto owed = deferred_.extract(pid);
  if (!owed) {
    kill_switch_.fire();  // Before the userfaultfd closes.
    fail(ErrorCode::kInvalidArgument,
         "CRIU is restoring a process {} that the checkpoint lacks; give it the right images", pid);
  }
  const ProcessRecord& image = data_.process(pid);
  workers_.serve(std::move(userfault), image,
                 Ledger(image.restore.lazy - image.restore.not_forked, owed.mapped()));
}

void LazyDaemon::attend(int other, int another) {
  using namespace std::chrono_literals;
  // A child can leave its parent's group at once, and be out of reach until it is added.
  await_input({socket_.descriptor(), workers_.news_descriptor(), other, another},
              workers_.has_seen_forks() ? 2ms : kTick);
  catch_up();
}

void LazyDaemon::catch_up() {
  socket_.receive();
  if (workers_.has_seen_forks()) kill_switch_.add_descendants();
  workers_.check();
  if (stage() == LazySocket::Stage::kRunning && !deferred_.empty()) {
    fail(ErrorCode::kInvalidArgument,
         "CRIU did not restore process {} of the checkpoint; give it the right images",
         deferred_.begin()->first);
  }
}

void LazyDaemon::deliver_now(const PagesByProcess& pages, const Progress& progress) {
  catch_up();
  Meter meter(progress, bytes_in(pages));
  workers_.deliver_now(pages, meter);
}

void LazyDaemon::start_filling() {
  socket_.receive();
  workers_.start_filling();
}

}  // namespace memimg
