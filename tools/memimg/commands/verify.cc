#include <nlohmann/json.hpp>

#include "arguments.h"
#include "interruption.h"
#include "shared_options.h"

namespace memimg::cli {
namespace {

class Verify : public Command {
 public:
  void declare(Arguments& arguments) override {
    arguments.option("SOURCE", "", text_into(source_),
                     "A checkpoint, an archive of one, a URL, or a core", Need::kRequired);
    declare_remote(arguments, remote_);
    declare_json(arguments, json_);
  }

  int run() override {
    const Verification result = verify(source_, progress_bar(), remote_);
    hide_progress();
    json_ ? print_as_json(result) : print_text(result);
    if (result.faults.empty()) return 0;
    flush_output();
    print_message(fmt::format("{} has {} fault{}; `memimg core --salvage` exports what is intact",
                              source_, result.faults.size(), result.faults.size() == 1 ? "" : "s"));
    return 1;
  }

 private:
  static void print_as_json(const Verification& result) {
    Json faults = Json::array();
    for (const Fault& fault : result.faults) {
      faults.push_back({{"level", fault.level},
                        {"path", fault.path},
                        {"range", fault.range ? cli::to_json(*fault.range) : Json()},
                        {"message", fault.message}});
    }
    print_json({{"ok", faults.empty()},
                {"levels", result.levels},
                {"pages_checked", result.pages_checked},
                {"pages_unhashed", result.pages_unhashed},
                {"faults", faults}});
  }

  void print_text(const Verification& result) const {
    for (const Fault& fault : result.faults) {
      print_line(
          "level {}{}: {}", fault.level,
          fault.range ? fmt::format(", {}-{}", hex(fault.range->start), hex(fault.range->end)) : "",
          escaped(in_our_words(fault.message)));
    }
    if (result.faults.empty() && result.levels == 0) {
      print_line("{}: sound", escaped(source_));
    } else if (result.faults.empty()) {
      print_line("{}: sound; {} level{}, {} pages match their hashes", escaped(source_),
                 result.levels, result.levels == 1 ? "" : "s", result.pages_checked);
    }
    if (result.pages_unhashed > 0) {
      print_line(
          "{} pages carry no hashes, as in any core or image of CRIU's: only their structure was "
          "checked",
          result.pages_unhashed);
    }
  }

  std::string source_;
  RemoteOptions remote_;
  bool json_ = false;
};

}  // namespace

std::unique_ptr<Command> make_verify() { return std::make_unique<Verify>(); }

}  // namespace memimg::cli
