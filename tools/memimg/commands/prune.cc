#include <nlohmann/json.hpp>

#include "arguments.h"
#include "interruption.h"
#include "shared_options.h"

namespace memimg::cli {
namespace {

class Prune : public Command {
 public:
  void declare(Arguments& arguments) override {
    arguments.option("DIR", "", text_into(directory_),
                     "The newest checkpoint of the chain, or a store of `watch`", Need::kRequired);
    arguments.option("--keep", "N", parsed_into(options_.keep, parse_count),
                     "How many levels to keep", Need::kRequired);
    arguments.flag("--dry-run", options_.dry_run, "Only show what would go");
    declare_json(arguments, json_);
  }

  int run() override {
    if (has_latest(directory_)) directory_ += "/latest";
    options_.progress = progress_bar();
    const PruneResult result = prune(directory_, options_);
    hide_progress();
    if (json_) {
      print_json({{"dry_run", options_.dry_run},
                  {"rewritten", result.rewritten},
                  {"removed", result.removed},
                  {"spared", result.spared}});
      return 0;
    }
    for (const std::string& path : result.rewritten)
      print_line("{} {}", options_.dry_run ? "would rewrite" : "rewrote", escaped(path));
    for (const std::string& path : result.removed)
      print_line("{} {}", options_.dry_run ? "would remove" : "removed", escaped(path));
    for (const std::string& path : result.spared)
      print_line("kept {}, which another checkpoint needs", escaped(path));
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
