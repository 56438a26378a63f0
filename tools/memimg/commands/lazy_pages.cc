#include <nlohmann/json.hpp>

#include "interruption.h"
#include "restore_options.h"

namespace memimg::cli {
namespace {

class LazyPages : public Command {
 public:
  void declare(Arguments& arguments) override {
    restore_.declare(arguments);
    arguments.option("-D,--images-dir", "DIR", text_into(directory_),
                     "Where to put the images for `criu restore --lazy-pages`", Need::kRequired);
    arguments.option("-W,--work-dir", "DIR", text_into(options_.work_directory),
                     "CRIU's work directory, if it is not that one");
  }

  int run() override {
    options_.lazy = restore_.lazy();
    options_.progress = progress_bar();
    options_.remote = restore_.remote;
    options_.on_ready = [this] { print_message(directory_ + " is ready for CRIU"); };
    const RestoreResult result = serve_lazy_pages(restore_.source, directory_, options_);
    hide_progress();
    print_warnings(result.warnings);
    restore_.json ? print_json(to_json(result))
                  : print_line("process {} runs; {}", result.pid, describe_pages(result));
    return 0;
  }

 private:
  RestoreArguments restore_;
  std::string directory_;
  LazyPagesOptions options_;
};

}  // namespace

std::unique_ptr<Command> make_lazy_pages() { return std::make_unique<LazyPages>(); }

}  // namespace memimg::cli
