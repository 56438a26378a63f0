#include "arguments.h"
#include "shared_options.h"

namespace memimg::cli {
namespace {

class Flatten : public Command {
 public:
  void declare(Arguments& arguments) override {
    source_.declare(arguments);
    store_.declare_destination(arguments);
    declare_json(arguments, json_);
  }

  int run() override {
    print_result(import_snapshot(source_.open(), store_.directory, store_.resolved()), json_);
    return 0;
  }

 private:
  SourceArguments source_;
  StoreArguments store_;
  bool json_ = false;
};

}  // namespace

std::unique_ptr<Command> make_flatten() { return std::make_unique<Flatten>(); }

}  // namespace memimg::cli
