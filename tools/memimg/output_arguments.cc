#include "output_arguments.h"

#include <unistd.h>

#include <filesystem>

namespace memimg::cli {
namespace {

// Whether `name` is `file`, or has it between slashes or colons, as in oci-archive:FILE:TAG.
bool leads_through(const std::string& name, const std::string& file) {
  if (is_url(file)) return name == file;
  std::error_code ignored;
  for (const std::string& path : {name + "/", name.substr(name.find(':') + 1) + "/"}) {
    for (size_t end = 1; (end = path.find_first_of("/:", end)) != std::string::npos; ++end) {
      if (std::filesystem::equivalent(path.substr(0, end), file, ignored)) return true;
    }
  }
  return false;
}

}  // namespace

void OutputArguments::declare(Arguments& arguments, const std::string& help) {
  arguments.option("-o,--output", places_ == Places::kFiles ? "FILE" : "FILE|URL", text_into(name_),
                   help, Need::kRequired);
  declare_json(arguments, json_);
}

void OutputArguments::check(const SourceArguments& source) const {
  if (is_stdout()) {
    if (json_) throw UsageError("--json and -o - would share stdout");
    if (form_ == Form::kBinary && isatty(kStdout) != 0)
      throw UsageError(what_ + " is not for a terminal; redirect it, or give -o FILE");
    return;
  }
  if (is_url(name_) && places_ == Places::kFiles)
    throw UsageError(what_ + " cannot be written to a URL; give -o FILE, or -o - and a pipe");
  if (leads_through(as_on_disk(source.source), name_))
    throw UsageError("the output is the source; choose another");
  if (leads_through(source.options.image, name_))
    throw UsageError("the output is the image; choose another");
}

}  // namespace memimg::cli
