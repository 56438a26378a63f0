#include "criu-mem/lazy/lazy_daemon.h"

#include "criu-mem/capture/kernel/ptrace.h"
#include "criu-mem/lazy/deferral.h"
#include "images/util/socket.h"

namespace memimg {

LazyDaemon::LazyDaemon(const SnapshotData& data, PagesByProcess deferred,
                       const ParkingByProcess& parked, const Options& options)
    : data_(data),
      deferred_(std::move(deferred)),
      socket_(options.socket_path,
              {[this](int pid, int host_pid) { note_process(pid, host_pid); },
               [this](int pid, File userfault) { serve(pid, std::move(userfault)); }}),
      guardian_(kill_switch_, socket_, options.report_descriptor),
      workers_(kill_switch_, data.page_size(),
               options.records ? PageWorkers::Mode::kRecording : PageWorkers::Mode::kAnswering) {
  for (const auto& [pid, parking] : parked)
    parked_[pid] = {0, &data.process(pid), parking, {}, guardian_.pid()};
  socket_.publish();
}

LazyDaemon::~LazyDaemon() {
  const bool is_done = is_tracing_ && owes_nothing();
  if (!is_done) kill_switch_.fire();  // Before the tracers let any call run.
  for (auto& [pid, tracer] : tracers_) tracer.finish();
  const std::vector<int> userfaults = workers_.stop();
  is_done ? kill_switch_.disarm() : guardian_.end_processes(userfaults);
}

void LazyDaemon::note_process(int pid, int host_pid) {
  kill_switch_.add(host_pid);
  if (pid == data_.process(0).pid) root_pid_ = host_pid;
  const auto parked = parked_.find(pid);
  if (parked == parked_.end()) return;
  parked->second.pid = host_pid;
  if (host_pid == 0) {
    fail(ErrorCode::kUnsupported,
         "process {} is being restored outside the daemon's pid namespace, where it cannot be "
         "traced; run the daemon in CRIU's",
         pid);
  }
}

void LazyDaemon::serve(int pid, File userfault) {
  const auto owed = deferred_.extract(pid);
  if (!owed) {
    kill_switch_.fire();  // Before the userfaultfd closes.
    fail(ErrorCode::kInvalidArgument,
         "CRIU is restoring a process {} that the checkpoint lacks; give it the right images", pid);
  }
  const auto parked = parked_.find(pid);
  const bool is_parked = parked != parked_.end();
  const auto memory = workers_.serve(std::move(userfault), data_.process(pid), owed.mapped(),
                                     is_parked ? parked->second.parking.page : Range(),
                                     [&tracer = tracers_[pid]] { tracer.let_go(); });
  if (is_parked) parked->second.memory = memory;
}

// A thread that started sooner could take an id that CRIU needs.
void LazyDaemon::start_tracing() {
  if (!deferred_.empty()) {
    fail(ErrorCode::kInvalidArgument,
         "CRIU did not restore process {} of the checkpoint; give it the right images",
         deferred_.begin()->first);
  }
  workers_.expect_all_registered();
  for (auto& [pid, subject] : std::exchange(parked_, {}))
    tracers_.at(pid).start(std::move(subject), workers_);
  is_tracing_ = true;
}

void LazyDaemon::attend(int other, int another) {
  await_input({socket_.descriptor(), workers_.news_descriptor(), other, another});
  catch_up();
}

void LazyDaemon::catch_up() {
  socket_.receive();
  workers_.check();
  if (stage() == LazySocket::Stage::kRunning && !is_tracing_) start_tracing();
}

void LazyDaemon::await_tracers() {
  wait_until([&] {
    catch_up();
    return std::ranges::none_of(tracers_, [](auto& entry) { return entry.second.is_seizing(); });
  });
}

void LazyDaemon::deliver_now(const PagesByProcess& pages, const Progress& progress) {
  catch_up();
  workers_.expect_all_registered();
  Meter meter(progress, bytes_in(pages));
  workers_.deliver_now(pages, meter);
}

}  // namespace memimg
