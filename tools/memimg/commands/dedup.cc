#include <nlohmann/json.hpp>

#include "arguments.h"
#include "shared_options.h"

namespace memimg::cli {
namespace {

class Dedup : public Command {
 public:
  void declare(Arguments& arguments) override {
    arguments.option("DIR", "", text_into(directory_),
                     "The checkpoint to keep whole; its ancestors lose pages", Need::kRequired);
    declare_json(arguments, json_);
  }

  int run() override {
    const DedupResult result = dedup(directory_);
    if (json_) {
      print_json({{"pages_released", result.pages_released}, {"bytes_freed", result.bytes_freed}});
    } else {
      print_line("{} pages released, {} freed", result.pages_released,
                 human_size(result.bytes_freed));
    }
    return 0;
  }

 private:
  std::string directory_;
  bool json_ = false;
};

}  // namespace

std::unique_ptr<Command> make_dedup() { return std::make_unique<Dedup>(); }

}  // namespace memimg::cli
