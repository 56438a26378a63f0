#include <nlohmann/json.hpp>

#include "arguments.h"
#include "shared_options.h"

namespace memimg::cli {
namespace {

std::string_view name(ProcessState state) {
  return state == ProcessState::kZombie    ? "zombie"
         : state == ProcessState::kStopped ? "stopped"
                                           : "running";
}

std::string_view name(Compression compression) {
  return compression == Compression::kLz4    ? "lz4"
         : compression == Compression::kZstd ? "zstd"
                                             : "none";
}

uint64_t stored_bytes(const Snapshot& snapshot, const Process& process) {
  uint64_t bytes = 0;
  for (const Extent& extent : snapshot.memory(process.pid).extents()) {
    if (extent.kind == ExtentKind::kStored) bytes += extent.range.size();
  }
  return bytes;
}

Json json_of(const Snapshot& snapshot, const Process& process) {
  Json threads = Json::array();
  for (const Thread& thread : process.threads)
    threads.push_back({{"tid", thread.tid}, {"name", thread.name}, {"signal", thread.signal()}});
  Json unstopped = Json::array();
  for (const UnstoppedThread& thread : process.unstopped)
    unstopped.push_back({{"tid", thread.tid}, {"name", thread.name}, {"waiting", thread.waiting}});
  return {{"pid", process.pid},
          {"parent_pid", process.parent_pid},
          {"host_pid", process.host_pid == 0 ? Json() : Json(process.host_pid)},
          {"name", process.name},
          {"state", name(process.state)},
          {"machine", process.architecture.name},
          {"uid", process.uid},
          {"program", process.program ? Json(snapshot.files()[*process.program].path) : Json()},
          {"command_line", process.command_line},
          {"mappings", process.mappings.size()},
          {"stored_bytes", stored_bytes(snapshot, process)},
          {"threads", threads},
          {"unstopped", unstopped}};
}

Json json_of(const std::optional<Container>& container) {
  if (!container) return {};
  const auto known = [](const std::string& text) { return text.empty() ? Json() : Json(text); };
  return {{"engine", known(container->engine)},
          {"name", known(container->name)},
          {"id", known(container->id)},
          {"pod", known(container->pod)},
          {"namespace", known(container->pod_namespace)},
          {"image", known(container->image)},
          {"image_id", known(container->image_id)}};
}

Json json_of(const Snapshot& snapshot) {
  Json json{{"kind", memimg::name(snapshot.kind())},
            {"page_size", snapshot.page_size()},
            {"partial", std::ranges::any_of(
                            snapshot.processes(),
                            [](const Process& process) { return !process.unstopped.empty(); })},
            {"container", json_of(snapshot.container())},
            {"processes", Json::array()},
            {"chain", Json::array()},
            {"attachments", Json::array()},
            {"system", to_json(snapshot.system())},
            {"warnings", in_our_words(snapshot.warnings())}};
  for (const Process& process : snapshot.processes())
    json["processes"].push_back(json_of(snapshot, process));
  for (const ChainLevel& level : snapshot.chain()) {
    json["chain"].push_back(
        {{"directory", level.directory},
         {"source", level.source},
         {"writer", level.ours ? "memimg" : "criu"},
         {"time", utc_text(level.time)},
         {"frozen_ms", level.frozen ? Json(milliseconds(*level.frozen)) : Json()},
         {"pages_stored", level.pages_stored},
         {"disk_bytes", level.disk_bytes},
         {"compression", name(level.compression)}});
  }
  for (const Attachment& attachment : snapshot.attachments())
    json["attachments"].push_back({{"name", attachment.name}, {"size", attachment.size}});
  return json;
}

void print_container(const Container& container) {
  const auto print_fact = [](std::string_view label, const std::string& name,
                             const std::string& more) {
    if (!name.empty())
      print_line("  {:<8} {}{}", label, escaped(name),
                 more.empty() ? "" : " (" + escaped(more) + ")");
  };
  constexpr size_t kShortId = 12;
  print_line("\ncontainer{}{}", container.name.empty() ? "" : " ", escaped(container.name));
  print_fact("id", container.id, "");
  print_fact("pod", container.pod,
             container.pod_namespace.empty() ? "" : "namespace " + container.pod_namespace);
  print_fact("image", container.image, container.image_id.substr(0, kShortId));
  print_fact("engine", container.engine, "");
}

// The one that has the name as it was typed, or else the only one that is printed so.
std::string attachment_named(const Snapshot& snapshot, const std::string& typed) {
  std::vector<std::string> alike;
  for (const Attachment& attachment : snapshot.attachments()) {
    if (attachment.name == typed) return typed;
    if (folded(escaped(attachment.name)) == folded(typed)) alike.push_back(attachment.name);
  }
  return alike.size() == 1 ? alike.front() : typed;
}

void print_process(const Snapshot& snapshot, const Process& process) {
  const bool in_namespace = process.host_pid != 0 && process.host_pid != process.pid;
  print_line("\nprocess {}{} {}: {}, {}, {} mappings, {} stored", process.pid,
             in_namespace ? fmt::format(" ({} outside)", process.host_pid) : "",
             escaped(process.name), name(process.state), process.architecture.name,
             process.mappings.size(), human_size(stored_bytes(snapshot, process)));
  if (process.program)
    print_line("  program  {}", escaped(snapshot.files()[*process.program].path));
  if (!process.command_line.empty()) print_line("  command  {}", escaped(process.command_line));
  for (const Thread& thread : process.threads) {
    print_line("  thread   {} {}{}", thread.tid, escaped(thread.name),
               thread.signal() == 0 ? "" : ", " + signal_name(thread.signal()));
  }
  for (const UnstoppedThread& thread : process.unstopped)
    print_line("  thread   {} {}, did not stop", thread.tid, escaped(thread.name));
}

void print_chain(const std::vector<ChainLevel>& chain) {
  constexpr uint64_t kBarWidth = 20;
  // The first level dwarfs the rest, so the bars are scaled to the others.
  uint64_t scale = chain.size() == 1 ? chain[0].disk_bytes : 1;
  for (size_t i = 0; i + 1 < chain.size(); ++i) scale = std::max(scale, chain[i].disk_bytes);
  print_line("\nchain, oldest first:\n  {:<24} {:>10} {:>10}", "time", "frozen", "on disk");
  for (auto level = chain.rbegin(); level != chain.rend(); ++level) {
    std::string bar(std::clamp<uint64_t>(
                        level->disk_bytes * kBarWidth / std::max<uint64_t>(scale, 1), 1, kBarWidth),
                    '#');
    if (level->disk_bytes > scale) bar += '>';
    print_line("  {} {:>10} {:>10} {:<{}} {}{}", utc_text(level->time),
               level->frozen ? fmt::format("{:.1f} ms", milliseconds(*level->frozen)) : "-",
               human_size(level->disk_bytes), bar, kBarWidth + 1, escaped(level->source),
               level->compression == Compression::kNone
                   ? ""
                   : fmt::format(" ({})", name(level->compression)));
  }
}

class Info : public Command {
 public:
  void declare(Arguments& arguments) override {
    source_.declare(arguments);
    source_.declare_pid(arguments);
    arguments.option("--attachment", "NAME", text_into(attachment_),
                     "Write this attachment to stdout instead");
    declare_json(arguments, json_);
  }

  int run() override {
    source_.options.skim = attachment_.empty();
    const Snapshot snapshot = source_.open();
    snapshot.resume();
    if (!attachment_.empty()) {
      const Memory bytes = snapshot.attachment(attachment_named(snapshot, attachment_));
      for (const Extent& extent : bytes.extents())
        for_each_piece(bytes, extent.range,
                       [](Address, std::string_view piece) { write_output(piece); });
      return 0;
    }
    const int only = source_.pid == 0 ? 0 : snapshot.process(source_.pid).pid;
    print_warnings(snapshot.warnings());
    if (json_) {
      Json json = json_of(snapshot);
      if (only != 0) json["processes"] = Json::array({json_of(snapshot, snapshot.process(only))});
      print_json(json);
      return 0;
    }
    print_line("{}: {}, {}-byte pages", escaped(source_.source), memimg::name(snapshot.kind()),
               snapshot.page_size());
    if (snapshot.container()) print_container(*snapshot.container());
    for (const Process& process : snapshot.processes()) {
      if (only == 0 || process.pid == only) print_process(snapshot, process);
    }
    if (const std::vector<ChainLevel> chain = snapshot.chain(); !chain.empty()) print_chain(chain);
    if (!snapshot.attachments().empty()) print_line("\nattachments:");
    for (const Attachment& attachment : snapshot.attachments())
      print_line("  {:>10} {}", human_size(attachment.size), escaped(attachment.name));
    return 0;
  }

 private:
  SourceArguments source_;
  std::string attachment_;
  bool json_ = false;
};

}  // namespace

std::unique_ptr<Command> make_info() { return std::make_unique<Info>(); }

}  // namespace memimg::cli
