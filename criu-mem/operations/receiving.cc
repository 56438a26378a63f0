#include "criu-mem/operations/receiving.h"

#include <unistd.h>

#include "criu-mem/checkpoint/passing_on.h"
#include "images/runs/page_set_name.h"

namespace memimg {
namespace {

class WritingReceiver final : public PageReceiver {
 public:
  WritingReceiver(CheckpointWriter& writer, const Reception& reception)
      : writer_(writer),
        parent_(writer.parent()),
        reception_(reception),
        meter_(reception.progress, reception.expected_bytes) {}

  // CRIU would count on the pages of zeros that our levels leave out, unless they are pre-dumps.
  bool takes_unchanged(const std::string& page_set) override {
    if (!reception_.trusts_tracking || parent_ == nullptr) return false;
    const Level& level = parent_->level(0);
    return level.has(names::pagemap(page_set)) && (!level.ours() || !level.has("pstree.img"));
  }

  void begin_set(const std::string& page_set, DumpKind kind) override {
    end_set();
    kind_ = kind;
    PageSetRules rules{page_set};
    if (shared_object_id(page_set)) rules.zero_by_default = RangeSet(Range::everything());
    // CRIU says what is mapped only afterwards, and the parent is the best guess.
    if (parent_ != nullptr)
      rules.always_plain = restore_rules_of(parent_->level(0), page_set).always_plain;
    set_.emplace(writer_.pages().begin_set(rules));
    names_.push_back(page_set);
  }

  void add(const ArrivedPages& pages) override {
    PageSetWriter& set = set_.value();
    for (const Range& range : pages.anonymous) set.rules().lazy.add(range);
    if (kind_ == DumpKind::kDump && !pages.anonymous.empty())
      set.rules().zero_by_default = pages.anonymous;
    set.add(pages.unchanged.empty() ? pages.runs : pages.runs.over(inherit(pages.unchanged)),
            meter_);
  }

  void end(DumpKind kind) override {
    end_set();
    reception_.on_end(kind, names_);
  }

 private:
  RunMap inherit(const RangeSet& unchanged) const {
    RunMap runs = parent_ != nullptr ? parent_->resolve(names_.back()).only(unchanged) : RunMap();
    if (const RangeSet lacking = unchanged - runs.ranges(ExtentKind::kStored); !lacking.empty()) {
      fail(ErrorCode::kMissingMemory,
           "CRIU left the page at {} to a parent that lacks it; give the dump before this one",
           lacking.begin()->start);
    }
    return runs;
  }

  void end_set() {
    if (set_) writer_.pages().end_set(std::move(*set_));
    set_.reset();
  }

  CheckpointWriter& writer_;
  Chain* parent_;
  const Reception& reception_;
  Meter meter_;
  DumpKind kind_ = DumpKind::kDump;
  std::optional<PageSetWriter> set_;
  std::vector<std::string> names_;
};

}  // namespace

bool receive_dump(Connection& connection, CheckpointWriter& writer, const StoreOptions& options,
                  const Reception& reception) {
  // Pages that are mostly just hashed are best taken while they are in this core's cache, and CRIU
  // needs a core too. Compressing them is worth every core.
  const bool is_heavy = options.compression != Compression::kNone && writer.parent() == nullptr;
  WritingReceiver receiver(writer, reception);
  return receive_pages(
      connection, receiver, getpagesize(),
      is_heavy ? 8 * kBatchBytes * std::min<size_t>(worker_limit(), 4) : kBatchBytes);
}

}  // namespace memimg
