#include <memimg/checkpoint.h>

#include "criu-mem/checkpoint/chains.h"
#include "criu-mem/checkpoint/checkpoint_reader.h"
#include "criu-mem/operations/open.h"
#include "criu-mem/operations/open_snapshot.h"
#include "images/util/path.h"

namespace memimg {
namespace {

bool is_damage(const Error& error) {
  return error.code() == ErrorCode::kCorrupt || error.code() == ErrorCode::kNotFound ||
         error.code() == ErrorCode::kIo;
}

// The faults of one source, as they are found.
class Verifier {
 public:
  explicit Verifier(const Progress& progress) : progress_(progress) {}

  Verification check_chain(const std::shared_ptr<Store>& store, const std::string& directory) && {
    std::shared_ptr<Chain> chain;
    if (!Level::looks_like_one(*store, directory))
      open_chain(store, directory);  // It throws, with a hint.
    attempt(0, directory, [&] { chain = open_chain(store, directory, Chain::Access::kSalvage); });
    if (!chain) return std::move(result_);
    result_.levels = chain->depth();
    if (const auto& broken = chain->broken_link();
        broken && chain->level(chain->depth() - 1).ours()) {
      if (chain->is_parent_unreachable()) chain->fail_broken_link();
      add({chain->depth(),
           chain->level(chain->depth() - 1).path(names::kParent),
           {},
           broken->what()});
    }
    uint64_t total = 0;
    for (size_t i = 0; i < chain->depth(); ++i) total += store->used_bytes(chain->level(i).place());
    Meter meter(progress_, total);
    for (size_t i = 0; i < chain->depth(); ++i) check_level(*chain, i, meter);
    // With the parts sound, see that they make a whole.
    if (result_.faults.empty()) {
      attempt(0, directory, [&] {
        const std::shared_ptr<Chain> whole = open_chain(store, directory);
        read_checkpoint(whole);
        for (const std::string& page_set : whole->level(0).page_sets()) {
          for (const Range& range : whole->resolve(page_set).ranges(MissingReason::kDeduplicated)) {
            add({0, directory, range,
                 fmt::format("{}: {}", chain->level(0).path(names::pagemap(page_set)),
                             describe(MissingReason::kDeduplicated))});
          }
        }
      });
    }
    return std::move(result_);
  }

  Verification check_snapshot(const SnapshotData& data, const std::string& source) && {
    Meter meter(progress_, data.stored_bytes());
    for (const ProcessRecord& process : data.processes()) {
      check_pages(process.own, data.page_size(), {0, source, {}, {}}, meter);
      result_.pages_unhashed += process.own.ranges(ExtentKind::kStored).bytes() / data.page_size();
      for (const Range& range : process.own.ranges(MissingReason::kTruncated))
        add({0, source, range, source + " is truncated"});
    }
    return std::move(result_);
  }

 private:
  void add(Fault fault) { result_.faults.push_back(std::move(fault)); }

  template <typename Check>
  void attempt(size_t level, const std::string& directory, const Check& check) {
    try {
      check();
    } catch (const Unreachable&) {
      throw;
    } catch (const Error& error) {
      if (!is_damage(error)) throw;
      const bool repeated = std::ranges::any_of(
          result_.faults, [&](const Fault& fault) { return fault.message == error.what(); });
      if (!repeated) add({level, directory, {}, error.what()});
    }
  }

  void check_pages(const RunMap& runs, uint64_t page_size, const Fault& where, Meter& meter) {
    // One fault for each stretch of bad pages, with the reason for its first. Only the lowest few
    // reasons are kept, as a truncated file has one for every page.
    constexpr size_t kReasonsKept = 1000;
    std::map<Address, std::string> reasons;
    const RangeSet faulty =
        find_unreadable(runs, page_size, meter, [&](Range page, const Error& error) {
          reasons[page.start] = error.what();
          if (reasons.size() > kReasonsKept) reasons.erase(std::prev(reasons.end()));
        });
    for (const Range& range : faulty) {
      add({where.level, where.path, range, std::prev(reasons.upper_bound(range.start))->second});
    }
  }

  void check_level(Chain& chain, size_t index, Meter& meter) {
    const Level& level = chain.level(index);
    const auto check = [&](const auto& step) { attempt(index, level.place(), step); };
    for (const std::string& name : level.image_names()) check([&] { level.open_checked(name); });
    check([&] { level.released(); });
    for (const std::string& page_set : level.page_sets()) {
      check([&] {
        const Chain::OpenPageSet set = chain.open_page_set(index, page_set);
        check([&] { set.file.check_size(); });
        const RunMap stored = set.stored();
        check_pages(stored, chain.page_size(), {index, level.place(), {}, {}}, meter);
        (level.ours() ? result_.pages_checked : result_.pages_unhashed) +=
            stored.ranges(ExtentKind::kStored).bytes() / chain.page_size();
        set.file.check_hash_file();
      });
    }
  }

  const Progress& progress_;
  Verification result_;
};

}  // namespace

Verification verify(const std::string& source, const Progress& progress) {
  return verify(source, progress, {});
}

Verification verify(const std::string& source, const Progress& progress,
                    const RemoteOptions& remote) {
  OpenOptions options;
  options.remote = remote;
  options.progress = progress;
  const Source located = find_source(source, options);
  if (std::holds_alternative<RunningProcess>(located))
    fail(ErrorCode::kInvalidArgument, "{} is a running process; give a checkpoint or a core",
         source);
  if (const auto* checkpoint = std::get_if<StoredCheckpoint>(&located))
    return Verifier(progress).check_chain(checkpoint->store, checkpoint->place);
  return Verifier(progress).check_snapshot(OpenSnapshot::of(open_source(located, options)).data(),
                                           source);
}

}  // namespace memimg
