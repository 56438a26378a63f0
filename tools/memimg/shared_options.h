// Groups of arguments that several commands take.
#pragma once

#include <memimg/checkpoint.h>
#include <memimg/core.h>

#include "arguments.h"
#include "output.h"
#include "remote_arguments.h"

namespace memimg::cli {

using Need = Arguments::Need;

// A name that was printed with escapes stands for the file that it was printed for.
std::string as_on_disk(const std::string& name);

// SOURCE, and how to open it.
struct SourceArguments {
  std::string source;
  int pid = 0;
  OpenOptions options;

  void declare(Arguments& arguments);
  // All but the positional argument.
  void declare_options(Arguments& arguments);
  // What matters only where a running process's memory is copied.
  void declare_capture(Arguments& arguments);
  void declare_pid(Arguments& arguments);

  Snapshot open() const { return open(source); }
  Snapshot open(const std::string& which) const;
  // The same, but the store of a `watch` stands for its latest checkpoint.
  Snapshot open_recording() const;
  // For a call that opens it itself, what to pass. Ctrl-Z is ignored from then on.
  std::pair<std::string, OpenOptions> prepare(const std::string& which) const;
};

// ADDRESS LENGTH, or START-END.
class SpanArguments {
 public:
  void declare(Arguments& arguments);
  Range range() const;

 private:
  uint64_t address_ = 0;
  std::optional<Range> whole_;
  std::optional<uint64_t> length_;
};

struct StoreArguments {
  std::string directory;
  StoreOptions options;
  bool no_sync = false;
  std::string criu_parent;  // Relative to the directory.

  void declare_destination(Arguments& arguments);
  // All of them, the destination included.
  void declare(Arguments& arguments);
  // The same, for a command whose source has the arguments for URLs.
  void declare_without_remote(Arguments& arguments);
  void declare_criu_parent(Arguments& arguments, const std::string& help);
  StoreOptions resolved() const;
};

// What dump and watch have in common.
struct DumpArguments {
  int pid = 0;
  StoreArguments store;
  DumpOptions options;
  bool json = false;
  bool leave_running = false;

  void declare(Arguments& arguments);
  DumpOptions resolved() const;
};

struct SlimArguments {
  void declare(Arguments& arguments);
  bool wanted() const;
  // The snapshot itself, unless --slim was given.
  Snapshot apply(const Snapshot& snapshot) const {
    return wanted() ? slim(snapshot, options_) : snapshot;
  }

 private:
  bool slim_ = false;
  bool sized_ = false;
  SlimOptions options_;
};

// By the suffix of an output, in any letter case.
Compression compression_for(std::string_view path);

// Whether it is a store of `watch`, whose link may have become a file or a copy.
bool has_latest(const std::string& store);

void declare_json(Arguments& arguments, bool& json);

Json to_json(const StoreResult& result);
// Warnings, then one line or one JSON object.
void print_result(const StoreResult& result, bool json);

}  // namespace memimg::cli
