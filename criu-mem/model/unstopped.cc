#include "criu-mem/model/unstopped.h"

namespace memimg {

void write_unstopped(const Process& process, UnstoppedRecords& records) {
  for (const UnstoppedThread& thread : process.unstopped) {
    pb::UnstoppedThread& record = *records.Add();
    record.set_tid(thread.tid);
    record.set_name(thread.name);
    record.set_waiting(thread.waiting);
    if (thread.pc) record.set_pc(thread.pc->value());
    if (thread.sp) record.set_sp(thread.sp->value());
  }
}

std::vector<UnstoppedThread> read_unstopped(const UnstoppedRecords& records) {
  std::vector<UnstoppedThread> threads;
  for (const pb::UnstoppedThread& record : records) {
    UnstoppedThread& thread = threads.emplace_back(
        UnstoppedThread{static_cast<int>(record.tid()), record.name(), record.waiting(), {}, {}});
    if (record.has_pc()) thread.pc = Address(record.pc());
    if (record.has_sp()) thread.sp = Address(record.sp());
  }
  return threads;
}

}  // namespace memimg
