#include "criu-mem/operations/analysis.h"

#include "criu-mem/analysis/analysis.h"
#include "criu-mem/operations/open_snapshot.h"

namespace memimg {

std::vector<Extent> search(const Snapshot& snapshot, std::string_view pattern,
                           const SearchOptions& options,
                           const std::function<bool(Address)>& on_match) {
  const OpenSnapshot& source = OpenSnapshot::of(snapshot);
  const Pulse::Scope at_work(source.pulse());
  return search(source.data(), pattern, options, on_match);
}

std::vector<MappingChange> diff(const Snapshot& before, const Snapshot& after, int pid,
                                const Progress& progress) {
  const OpenSnapshot& first = OpenSnapshot::of(before);
  const OpenSnapshot& second = OpenSnapshot::of(after);
  const Pulse::Scope at_work(first.pulse() != nullptr ? first.pulse() : second.pulse());
  return diff(first.data(), second.data(), pid, progress);
}

Report report(const Snapshot& snapshot, int pid) {
  const Snapshot source =
      snapshot.kind() == SourceKind::kProcess ? slim(snapshot, {kMiB, 0}) : snapshot;
  return report(OpenSnapshot::of(source).data(), pid);
}

Snapshot slim_without_resuming(const Snapshot& snapshot, const SlimOptions& options) {
  const OpenSnapshot& source = OpenSnapshot::of(snapshot);
  const Pulse::Scope at_work(source.pulse());
  return OpenSnapshot::wrap(slim(source.data(), options),
                            {snapshot.kind(), nullptr, source.origin().hold});
}

Snapshot slim(const Snapshot& snapshot, const SlimOptions& options) {
  Snapshot result = slim_without_resuming(snapshot, options);
  snapshot.resume();
  return result;
}

}  // namespace memimg
