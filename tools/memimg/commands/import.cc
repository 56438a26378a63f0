#include <filesystem>

#include "arguments.h"
#include "shared_options.h"

namespace memimg::cli {
namespace {

class Import : public Command {
 public:
  void declare(Arguments& arguments) override {
    source_.declare(arguments);
    store_.declare_without_remote(arguments);
    source_.declare_capture(arguments);
    slim_.declare(arguments);
    declare_json(arguments, json_);
  }

  int run() override {
    source_.options.copy = !slim_.wanted() && store_.options.compression != Compression::kNone;
    // A crash handler has no TMPDIR, and the disk that takes the result is the one known to have
    // room.
    std::filesystem::path nearby = std::filesystem::absolute(store_.directory).lexically_normal();
    if (!nearby.has_filename()) nearby = nearby.parent_path();
    do nearby = nearby.parent_path();
    while (!std::filesystem::is_directory(nearby));
    source_.options.scratch_directory = nearby;
    store_.options.remote = source_.options.remote;

    const Snapshot snapshot = slim_.apply(source_.open());
    StoreResult result = import_snapshot(snapshot, store_.directory, store_.resolved());
    if (snapshot.kind() == SourceKind::kCore || snapshot.kind() == SourceKind::kProcess ||
        store_.options.with_files || slim_.wanted()) {
      result.warnings.insert(result.warnings.begin(), snapshot.warnings().begin(),
                             snapshot.warnings().end());
    }
    print_result(result, json_);
    return 0;
  }

 private:
  SourceArguments source_;
  StoreArguments store_;
  SlimArguments slim_;
  bool json_ = false;
};

}  // namespace

std::unique_ptr<Command> make_import() { return std::make_unique<Import>(); }

}  // namespace memimg::cli
