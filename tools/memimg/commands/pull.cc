#include <nlohmann/json.hpp>

#include "interruption.h"
#include "shared_options.h"

namespace memimg::cli {
namespace {

class Pull : public Command {
 public:
  void declare(Arguments& arguments) override {
    arguments.option("URL", "", url_into(url_), kUrlHelp, Need::kRequired);
    store_.declare_destination(arguments);
    declare_remote(arguments, remote_);
    declare_json(arguments, json_);
  }

  int run() override {
    const PullResult result =
        pull(url_, store_.directory, {remote_, !store_.no_sync, progress_bar()});
    hide_progress();
    print_warnings(result.warnings);
    if (json_) {
      print_json({{"directory", result.directory},
                  {"levels", result.levels},
                  {"bytes_fetched", result.bytes_fetched},
                  {"total_ms", milliseconds(result.total)},
                  {"warnings", in_our_words(result.warnings)}});
    } else {
      print_line("{}: {} level{}, {} fetched; {:.0f} ms in all", escaped(result.directory),
                 result.levels, result.levels == 1 ? "" : "s", human_size(result.bytes_fetched),
                 milliseconds(result.total));
    }
    return 0;
  }

 private:
  std::string url_;
  StoreArguments store_;
  RemoteOptions remote_;
  bool json_ = false;
};

}  // namespace

std::unique_ptr<Command> make_pull() { return std::make_unique<Pull>(); }

}  // namespace memimg::cli
