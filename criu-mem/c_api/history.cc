// A process over the levels of its chain.
#include <memimg/history.h>

#include "criu-mem/c_api/handle.h"
#include "criu-mem/c_api/result.h"

using namespace memimg;
using namespace memimg::c_api;

memimg_status memimg_history(const memimg_snapshot* snapshot, int32_t pid, uint64_t address,
                             size_t size, const memimg_options* options,
                             const memimg_history_result** result) {
  return with_result(result, [&](Arena& arena) {
    std::vector<Revision> revisions;
    history(snapshot_of(snapshot), Range::of(Address(address), size),
            {pid, progress_of(read_options(options))}, [&](const Revision& revision) {
              revisions.push_back(revision);
              return true;
            });
    const auto c_revision = [&](const Revision& revision) {
      const bool is_missing = revision.missing != MissingReason::kNone;
      return memimg_revision{
          .level = revision.level,
          .source = arena.text(revision.source),
          .time_ns = std::chrono::nanoseconds(revision.time.time_since_epoch()).count(),
          .bytes = is_missing ? nullptr : arena.text(revision.bytes),
          .reason_name = is_missing ? name(revision.missing).data() : nullptr};
    };
    return memimg_history_result{arena.list(revisions, c_revision), revisions.size()};
  });
}

memimg_status memimg_write_timeline(const memimg_snapshot* snapshot, int32_t pid, const char* path,
                                    const memimg_options* options) {
  return guarded([&] {
    write_timeline(snapshot_of(snapshot), required(path),
                   {pid, progress_of(read_options(options))});
  });
}
