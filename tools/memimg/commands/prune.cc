#include <nlohmann/json.hpp>

#include "arguments.h"
#include "interruption.h"
#include "shared_options.h"

namespace memimg::cli {
namespace {

class Prune : public Command {
 public:
  void declare(Arguments& arguments) override {
    arguments.option(
        "DIR", "", text_into(directory_),
        "The newest checkpoint of the chain, a store of `watch`, or a URL as for `list`",
        Need::kRequired);
    arguments.option("--keep", "N", parsed_into(options_.keep, parse_count),
                     "How many levels to keep; at a URL, how many checkpoints", Need::kRequired);
    arguments.flag("--dry-run", options_.dry_run, "Only show what would go");
    declare_remote(arguments, options_.remote);
    declare_json(arguments, json_);
  }

  int run() override {
    if (has_latest(directory_)) directory_ += "/latest";
    options_.progress = progress_bar();
    const PruneResult result = prune(directory_, options_);
    hide_progress();
    print_warnings(result.warnings);
    if (json_) {
      print_json({{"dry_run", options_.dry_run},
                  {"rewritten", result.rewritten},
                  {"removed", result.removed},
                  {"spared", result.spared},
                  {"bytes_freed", result.bytes_freed},
                  {"warnings", in_our_words(result.warnings)}});
      return 0;
    }
    for (const std::string& path : result.rewritten)
      print_line("{} {}", options_.dry_run ? "would rewrite" : "rewrote", escaped(path));
    for (const std::string& path : result.removed)
      print_line("{} {}", options_.dry_run ? "would remove" : "removed", escaped(path));
    for (const std::string& path : result.spared)
      print_line("kept {}, which another checkpoint or its watch needs", escaped(path));
    if (result.bytes_freed > 0) print_line("freed {}", human_size(result.bytes_freed));
    return 0;
  }

 private:
  std::string directory_;
  PruneOptions options_;
  bool json_ = false;
};

}  // namespace

std::unique_ptr<Command> make_prune() { return std::make_unique<Prune>(); }

}  // namespace memimg::cli
