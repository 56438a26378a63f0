#include <nlohmann/json.hpp>

#include "shared_options.h"

namespace memimg::cli {
namespace {

class List : public Command {
 public:
  void declare(Arguments& arguments) override {
    arguments.option("URL", "", url_into(url_),
                     "oci://HOST/REPOSITORY or s3://BUCKET/PREFIX; or one name and its series",
                     Need::kRequired);
    declare_remote(arguments, remote_);
    declare_json(arguments, json_);
  }

  int run() override {
    const PushedListing listing = list_pushed(url_, remote_);
    print_warnings(listing.warnings);
    json_ ? print_as_json(listing) : print_text(listing.checkpoints);
    return 0;
  }

 private:
  static void print_as_json(const PushedListing& listing) {
    Json checkpoints = Json::array();
    for (const PushedCheckpoint& one : listing.checkpoints) {
      checkpoints.push_back({{"url", one.url},
                             {"digest", one.digest},
                             {"time", utc_text(one.time)},
                             {"levels", one.levels},
                             {"size", one.size},
                             {"level_size", one.level_size},
                             {"encrypted", one.encrypted}});
    }
    print_json({{"checkpoints", checkpoints}, {"warnings", in_our_words(listing.warnings)}});
  }

  void print_text(const std::vector<PushedCheckpoint>& checkpoints) const {
    if (checkpoints.empty()) return print_message(url_ + " has no checkpoints");
    constexpr const char* kRow = "{:<{}}  {:>6}  {:>10}  {:>10}  {:<9}  {}";
    const size_t width = utc_text(checkpoints.front().time).size();
    print_line(kRow, "TIME", width, "LEVELS", "SIZE", "NEWEST", "ENCRYPTED", "URL");
    for (const PushedCheckpoint& one : checkpoints) {
      print_line(kRow, utc_text(one.time), width, one.levels, human_size(one.size),
                 human_size(one.level_size), one.encrypted ? "yes" : "no", escaped(one.url));
    }
  }

  std::string url_;
  RemoteOptions remote_;
  bool json_ = false;
};

}  // namespace

std::unique_ptr<Command> make_list() { return std::make_unique<List>(); }

}  // namespace memimg::cli
