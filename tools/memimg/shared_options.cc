#include "shared_options.h"

#include <nlohmann/json.hpp>

#include <csignal>
#include <filesystem>

#include "interruption.h"

namespace memimg::cli {
namespace {

void declare_timeout(Arguments& arguments, CaptureOptions& capture) {
  arguments.option("--timeout", "TIME", parsed_into(capture.timeout, parse_timeout),
                   "How long a freeze waits for a thread or a file (default 2s)");
  arguments.flag("--partial", capture.partial, "Then go on without a thread that does not stop");
}

void declare_tree(Arguments& arguments, CaptureOptions& capture) {
  arguments.flag("--tree", capture.tree, "Capture the process's descendants too");
}

void declare_all_and_live(Arguments& arguments, CaptureOptions& capture) {
  arguments.flag("--all", capture.all,
                 "Include MADV_DONTDUMP ranges; store or hash files of any size");
  arguments.flag("--live", capture.live,
                 "Copy while the process runs; freeze it only for the last changes");
}

// DIR, or CONTAINER_PATH=DIR unless a directory has that whole name.
Sysroot parse_sysroot(const std::string& text) {
  const size_t equals = text.find('=');
  std::error_code ignored;
  const bool has_two_parts = text.starts_with('/') && equals != std::string::npos &&
                             !std::filesystem::exists(text, ignored);
  Sysroot root;
  text_into(root.directory)(has_two_parts ? text.substr(equals + 1) : text);
  if (has_two_parts) root.mount_point = text.substr(0, equals);
  return root;
}

Compression parse_codec(const std::string& text) {
  const std::string codec = folded(text);
  if (codec == "lz4") return Compression::kLz4;
  if (codec == "zstd" || codec == "zst") return Compression::kZstd;
  if (codec == "none") return Compression::kNone;
  throw UsageError(fmt::format("'{}' is not lz4 or zstd, or none", text));
}

// Ctrl-Z would stop us with the target still frozen.
void refuse_to_be_suspended() {
  for (const int signal : {SIGTSTP, SIGTTOU}) std::signal(signal, SIG_IGN);
}

}  // namespace

std::string as_on_disk(const std::string& name) {
  std::error_code ignored;
  return std::filesystem::exists(name, ignored) ? name : unescaped(name);
}

void SourceArguments::declare(Arguments& arguments) {
  arguments.option("SOURCE", "", text_into(source),
                   "A checkpoint, a core, an archive of either, a URL, - for stdin, or a pid",
                   Need::kRequired);
  declare_options(arguments);
}

void SourceArguments::declare_options(Arguments& arguments) {
  arguments.repeated(
      "--sysroot", "[PATH=]DIR",
      [this](const std::string& text) { options.sysroots.push_back(parse_sysroot(text)); },
      "Where the mapped files are, or those under PATH; may be repeated");
  arguments.option("--image", "IMAGE", text_into(options.image),
                   "The container's image: an OCI layout, an archive, a name in Podman, or a URL");
  declare_tree(arguments, options.capture);
  declare_timeout(arguments, options.capture);
  declare_remote(arguments, options.remote);
}

void SourceArguments::declare_capture(Arguments& arguments) {
  declare_all_and_live(arguments, options.capture);
}

void SourceArguments::declare_pid(Arguments& arguments) {
  arguments.option("--pid", "PID", parsed_into(pid, parse_pid),
                   "Which process of the source (default: the root)");
}

std::pair<std::string, OpenOptions> SourceArguments::prepare(const std::string& which) const {
  OpenOptions resolved = options;
  resolved.progress = progress_bar();
  if (pid != 0 && which != std::to_string(pid)) resolved.capture.tree = true;
  refuse_to_be_suspended();
  return {as_on_disk(which), resolved};
}

Snapshot SourceArguments::open_recording() const {
  const std::string latest = as_on_disk(source) + "/latest";
  return open(has_latest(as_on_disk(source)) ? latest : source);
}

Snapshot SourceArguments::open(const std::string& which) const {
  const auto [name, resolved] = prepare(which);
  Snapshot snapshot = Snapshot::open(name, resolved);
  hide_progress();
  if (snapshot.kind() != SourceKind::kProcess) std::signal(SIGTSTP, SIG_DFL);
  return snapshot;
}

void SpanArguments::declare(Arguments& arguments) {
  const auto set_address = [this](const std::string& text) {
    if (text.find_first_of("-+") == std::string::npos) {
      address_ = parse_number(text);
    } else {
      whole_ = parse_address_range(text);
    }
  };
  arguments.option("ADDRESS", "", set_address,
                   "Where to start, such as 0x7f00dead0000; or START-END", Need::kRequired);
  arguments.option("LENGTH", "", parsed_into(length_, parse_size),
                   "How many bytes, such as 64 or 4K; by default, all of START-END");
}

Range SpanArguments::range() const {
  if (!length_ && !whole_) throw UsageError("LENGTH is required, unless ADDRESS is START-END");
  if (!length_) return *whole_;
  const uint64_t start = whole_ ? whole_->start.value() : address_;
  if (*length_ > UINT64_MAX - start) throw UsageError("the range runs past the top of memory");
  return Range::of(Address(start), *length_);
}

void StoreArguments::declare_destination(Arguments& arguments) {
  arguments.option("-D,--images-dir", "DIR", text_into(directory), "Where to write",
                   Need::kRequired);
  arguments.flag("--no-sync", no_sync, "Do not wait for the disk");
}

void StoreArguments::declare(Arguments& arguments) {
  declare_without_remote(arguments);
  declare_remote(arguments, options.remote);
}

void StoreArguments::declare_without_remote(Arguments& arguments) {
  declare_destination(arguments);
  arguments.option("--parent", "DIR|URL", text_into(options.parent),
                   "Store only what differs from this checkpoint");
  // The last words are there to be refused by name.
  arguments.flag_with_value("--compress", "lz4", parsed_into(options.compression, parse_codec),
                            "Compress pages: --compress for LZ4, or --compress zstd",
                            {"lz4", "zstd", "zst", "none", "gzip", "gz", "xz", "bzip2"});
  arguments.flag("--share-pages", options.share_pages, "Store equal pages once, wherever they are");
  arguments.flag("--with-files", options.with_files, "Store the program and its libraries");
  arguments.repeated("--attach", "FILE", options.attach, "Store this file too; may be repeated");
}

void StoreArguments::declare_criu_parent(Arguments& arguments, const std::string& help) {
  arguments.option("--prev-images-dir", "DIR", text_into(criu_parent), help);
}

StoreOptions StoreArguments::resolved() const {
  StoreOptions result = options;
  result.sync = !no_sync;
  result.progress = progress_bar();
  if (criu_parent.empty()) return result;
  if (!result.parent.empty()) throw UsageError("give --parent or --prev-images-dir, not both");
  // The directory may not exist yet, so its ".." cannot be left to the kernel.
  const auto absolute = std::filesystem::weakly_canonical(std::filesystem::absolute(directory));
  result.parent = (absolute / criu_parent).lexically_normal();
  return result;
}

void DumpArguments::declare(Arguments& arguments) {
  const auto set_pid = [this](const std::string& text) {
    if (pid != 0) throw UsageError("give the pid once");
    pid = parse_pid(text);
  };
  arguments.option("PID", "", set_pid, "The process");
  store.declare(arguments);
  declare_tree(arguments, options.capture);
  declare_all_and_live(arguments, options.capture);
  declare_timeout(arguments, options.capture);
  arguments.flag("--auto-dedup", options.auto_dedup,
                 "Then give back the ancestors' pages that this replaces");
  declare_json(arguments, json);
  const auto set_tree = [this, set_pid](const std::string& text) {
    set_pid(text);
    options.capture.tree = true;
  };
  arguments.option("-t", "PID", set_tree, "As in CRIU: the same as PID --tree");
  arguments.flag("-R,--leave-running", leave_running, "As in CRIU; the process always runs on");
  store.declare_criu_parent(arguments, "As in CRIU: --parent, relative to -D");
}

DumpOptions DumpArguments::resolved() const {
  if (pid == 0) throw UsageError("PID is required");
  DumpOptions result = options;
  result.store = store.resolved();
  refuse_to_be_suspended();
  return result;
}

void SlimArguments::declare(Arguments& arguments) {
  const auto size_into = [this](uint64_t& out) {
    return [this, &out](const std::string& text) {
      out = parse_size(text);
      sized_ = true;
    };
  };
  arguments.flag("--slim", slim_, "Keep only what a debugger needs");
  arguments.option("--stack-bytes", "SIZE", size_into(options_.stack_bytes),
                   "With --slim: of each stack (default 32K)");
  arguments.option("--heap-bytes", "SIZE", size_into(options_.heap_bytes),
                   "With --slim: of what stacks point to (default 64K)");
}

bool SlimArguments::wanted() const {
  if (sized_ && !slim_) throw UsageError("--stack-bytes and --heap-bytes need --slim");
  return slim_;
}

Compression compression_for(std::string_view path) {
  const std::string name = folded(std::string(path));
  const std::string suffix = name.substr(std::min(name.rfind('.'), name.size()));
  const auto is_one_of = [&](std::initializer_list<std::string_view> suffixes) {
    return std::ranges::count(suffixes, suffix) > 0;
  };
  if (is_one_of({".zst", ".zstd", ".tzst"})) return Compression::kZstd;
  if (is_one_of({".gz", ".gzip", ".tgz"})) return Compression::kGzip;
  if (is_one_of({".lz4"})) return Compression::kLz4;
  if (is_one_of({".xz", ".txz", ".bz2", ".tbz", ".tbz2", ".lz", ".lzma", ".lzo", ".zip", ".7z"})) {
    throw UsageError(
        fmt::format("memimg does not write {}; use .zst or .gz, or pipe -o -", suffix));
  }
  return Compression::kNone;
}

bool has_latest(const std::string& store) {
  std::error_code ignored;
  return std::filesystem::exists(store + "/latest", ignored) ||
         std::filesystem::exists(store + "/latest.rclonelink", ignored);
}

void declare_json(Arguments& arguments, bool& json) {
  arguments.flag("--json", json, "Print the result as JSON");
}

Json to_json(const StoreResult& result) {
  return {{"directory", result.directory},
          {"frozen_ms", milliseconds(result.frozen)},
          {"total_ms", milliseconds(result.total)},
          {"pages_stored", result.pages_stored},
          {"pages_in_parent", result.pages_in_parent},
          {"pages_zero", result.pages_zero},
          {"pages_shared", result.pages_shared},
          {"bytes_written", result.bytes_written},
          {"tracker", result.tracker ? Json(name(*result.tracker)) : Json()},
          {"partial", result.partial},
          {"warnings", in_our_words(result.warnings)}};
}

void print_result(const StoreResult& result, bool json) {
  hide_progress();
  print_warnings(result.warnings);
  if (json) return print_json(to_json(result));
  std::string line = fmt::format("{}: {} written; {} pages stored", escaped(result.directory),
                                 human_size(result.bytes_written), result.pages_stored);
  if (result.pages_in_parent > 0) line += fmt::format(", {} in the parent", result.pages_in_parent);
  if (result.pages_shared > 0) line += fmt::format(", {} shared", result.pages_shared);
  if (result.frozen.count() > 0)
    line += fmt::format("; frozen for {:.1f} ms", milliseconds(result.frozen));
  if (result.partial) line += "; partial";
  print_line("{}; {:.0f} ms in all", line, milliseconds(result.total));
}

}  // namespace memimg::cli
