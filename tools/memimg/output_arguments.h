#pragma once

#include "shared_options.h"

namespace memimg::cli {

// -o and --json, for a command that makes one file of a source.
class OutputArguments {
 public:
  enum class Form { kText, kBinary };
  enum class Places { kFiles, kFilesAndUrls };

  // `what` is for messages, such as "a core".
  OutputArguments(std::string what, Form form, Places places = Places::kFiles)
      : what_(std::move(what)), form_(form), places_(places) {}

  void declare(Arguments& arguments, const std::string& help);
  // Throws UsageError if it cannot be written there, or if that would replace `source`.
  void check(const SourceArguments& source) const;

  const std::string& name() const { return name_; }
  bool is_stdout() const { return name_ == "-"; }
  bool wants_json() const { return json_; }

  // Calls `write` with the descriptor of stdout, or else with the name.
  auto write_with(const auto& write) const { return is_stdout() ? write(kStdout) : write(name_); }

 private:
  static constexpr int kStdout = 1;

  std::string what_;
  Form form_;
  Places places_;
  std::string name_;
  bool json_ = false;
};

}  // namespace memimg::cli
