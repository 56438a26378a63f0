#include "images/runs/omitted.h"

namespace memimg {

RunMap read_omitted(const OmittedRanges& records) {
  RunMap runs;
  for (const pb::OmittedRange& record : records) {
    runs.add(Run::missing({Address(record.start()), Address(record.end())},
                          static_cast<MissingReason>(record.reason())));
  }
  return runs;
}

void write_omitted(const RunMap& runs, OmittedRanges& records) {
  for (const Run& run : runs) {
    pb::OmittedRange& record = *records.Add();
    record.set_start(run.range.start.value());
    record.set_end(run.range.end.value());
    record.set_reason(static_cast<uint32_t>(run.reason));
  }
}

}  // namespace memimg
