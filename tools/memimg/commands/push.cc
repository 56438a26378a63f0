#include <nlohmann/json.hpp>

#include "interruption.h"
#include "shared_options.h"

namespace memimg::cli {
namespace {

class Push : public Command {
 public:
  void declare(Arguments& arguments) override {
    arguments.option("SOURCE", "", text_into(source_.source), "A checkpoint, or any other source",
                     Need::kRequired);
    arguments.option("URL", "", url_into(url_), kUrlHelp, Need::kRequired);
    declare_recipients(arguments, options_.recipients);
    declare_remote(arguments, source_.options.remote);
    declare_json(arguments, json_);
  }

  int run() override {
    const auto [source, open] = source_.prepare(source_.source);
    options_.remote = open.remote;
    options_.progress = open.progress;
    print_result(push(source, url_, options_), json_);
    return 0;
  }

 private:
  SourceArguments source_;
  std::string url_;
  PushOptions options_;
  bool json_ = false;
};

}  // namespace

std::unique_ptr<Command> make_push() { return std::make_unique<Push>(); }

}  // namespace memimg::cli
