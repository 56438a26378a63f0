#include "arguments.h"
#include "shared_options.h"

namespace memimg::cli {
namespace {

class Dump : public Command {
 public:
  void declare(Arguments& arguments) override { dump_.declare(arguments); }

  int run() override {
    print_result(dump(dump_.pid, dump_.store.directory, dump_.resolved()), dump_.json);
    return 0;
  }

 private:
  DumpArguments dump_;
};

}  // namespace

std::unique_ptr<Command> make_dump() { return std::make_unique<Dump>(); }

}  // namespace memimg::cli
