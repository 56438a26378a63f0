// The arguments and results of the commands that work with CRIU.
#pragma once

#include <memimg/restore.h>

#include "shared_options.h"

namespace memimg::cli {

// --criu, and what follows "--".
struct CriuArguments {
  std::string program;
  std::vector<std::string> arguments;

  void declare(Arguments& declared);
  CriuCommand resolved() const;
};

// What restore and lazy-pages have in common.
struct RestoreArguments {
  std::string source;
  RemoteOptions remote;
  bool json = false;

  void declare(Arguments& arguments);
  LazyOptions lazy() const;

 private:
  LazyOptions lazy_;
};

Json to_json(const RestoreResult& result);
// As a phrase.
std::string describe_pages(const RestoreResult& result);

}  // namespace memimg::cli
