#pragma once

#include "criu-mem/lazy/call_tracer.h"
#include "criu-mem/lazy/guardian.h"
#include "criu-mem/model/snapshot_data.h"

namespace memimg {

// What stands in for `criu lazy-pages` in one restore. If it ends, in any way, before it is done,
// the restored processes end too. One thread makes it, calls it and destroys it.
class LazyDaemon {
 public:
  struct Options {
    std::string socket_path;
    bool records = false;  // Until start_filling().
    int report_descriptor = -1;
  };

  // It serves the `deferred` pages of `data`, which must last. A process that is to run before it
  // has them all must be among the `parked`. CRIU can connect once this returns.
  LazyDaemon(const SnapshotData& data, PagesByProcess deferred, const ParkingByProcess& parked,
             const Options& options);
  LazyDaemon(const LazyDaemon&) = delete;
  LazyDaemon& operator=(const LazyDaemon&) = delete;
  ~LazyDaemon();

  // Deals with our news. Throws if a page could not be given.
  void catch_up();
  // The same after a moment, or once there is news here or on one of those descriptors.
  void attend(int other = -1, int another = -1);
  LazySocket::Stage stage() const { return socket_.stage(); }
  // Waits until every parked process is traced or gone, once CRIU has let them go.
  void await_tracers();
  // These two are for when CRIU has put every process's mappings in place. The first is for while
  // the processes are held, and returns once they have those pages.
  void deliver_now(const PagesByProcess& pages, const Progress& progress);
  void start_filling() { workers_.start_filling(); }
  // Whether every process has all its pages or has gone, once CRIU has handed them all over.
  bool owes_nothing() const { return workers_.is_idle(); }

  // The root process's pid as we see it, or 0.
  int root_pid() const { return root_pid_; }
  const PageWorkers& workers() const { return workers_; }

 private:
  void note_process(int pid, int host_pid);
  void serve(int pid, File userfault);
  void start_tracing();

  const SnapshotData& data_;
  PagesByProcess deferred_;                    // Of the processes that CRIU has yet to hand over.
  std::map<int, CallTracer::Subject> parked_;  // Those whose tracers have yet to start, by pid.
  std::map<int, CallTracer> tracers_;
  bool is_tracing_ = false;
  int root_pid_ = 0;
  KillSwitch kill_switch_;
  LazySocket socket_;
  Guardian guardian_;
  PageWorkers workers_;
};

}  // namespace memimg
