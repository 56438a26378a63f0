// The arguments and results of the commands that reach a registry or a bucket.
#pragma once

#include <memimg/remote.h>

#include "arguments.h"
#include "output.h"

namespace memimg::cli {

inline constexpr const char* kUrlHelp = "oci://HOST/REPOSITORY:TAG or s3://BUCKET/PREFIX/NAME";

Arguments::Setter url_into(std::string& out);
void declare_remote(Arguments& arguments, RemoteOptions& options);
void declare_recipients(Arguments& arguments, std::vector<std::string>& recipients);

// Warnings, then one line or one JSON object.
void print_result(const PushResult& result, bool json);

}  // namespace memimg::cli
