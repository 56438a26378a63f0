#include <nlohmann/json.hpp>

#include <memimg/host.h>

#include "arguments.h"
#include "shared_options.h"

namespace memimg::cli {
namespace {

class Check : public Command {
 public:
  void declare(Arguments& arguments) override { declare_json(arguments, json_); }

  int run() override {
    const HostCheck host = check_host();
    const bool ok = std::ranges::none_of(
        host.capabilities, [](const Capability& item) { return item.required && !item.available; });
    if (json_) {
      Json items = Json::array();
      for (const Capability& item : host.capabilities) {
        items.push_back({{"name", item.name},
                         {"available", item.available},
                         {"required", item.required},
                         {"purpose", item.purpose},
                         {"remedy", item.available ? Json() : Json(item.remedy)}});
      }
      print_json({{"ok", ok}, {"tracker", name(host.tracker)}, {"capabilities", items}});
    } else {
      for (const Capability& item : host.capabilities) {
        print_line("{:<3} {:<12} {}{}", item.available ? "yes" : "no", item.name, item.purpose,
                   item.available ? "" : ": " + item.remedy);
      }
      print_line("tracker: {}", name(host.tracker));
    }
    return ok ? 0 : 1;
  }

 private:
  bool json_ = false;
};

}  // namespace

std::unique_ptr<Command> make_check() { return std::make_unique<Check>(); }

}  // namespace memimg::cli
