#include "test/fuzz/exercise.h"

#include <filesystem>

#include <memimg/analysis.h>
#include <memimg/checkpoint.h>
#include <memimg/core.h>

#include "criu-mem/elf/core_layout.h"
#include "criu-mem/operations/open_snapshot.h"
#include "images/util/path.h"

namespace memimg::fuzz {
namespace {

const std::string& workspace() {
  static const ScratchDirectory kScratch("/dev/shm");
  return kScratch.path();
}

// The work that follows an input's declared size is left out where that is large.
bool is_small(const Memory& memory) {
  uint64_t bytes = 0;
  for (const Extent& extent : memory.extents()) {
    if (extent.kind != ExtentKind::kMissing) bytes += std::min(extent.range.size(), kGiB);
  }
  return bytes < 32 * kMiB;
}

void exercise_process(const Snapshot& snapshot, const Process& process) {
  const Memory memory = snapshot.memory(process.pid);
  std::vector<Extent> extents = memory.extents();
  extents.resize(std::min<size_t>(extents.size(), 64));
  for (const Extent& extent : extents) {
    std::string bytes(std::min(extent.range.size(), 5000UL), '\0');
    allowing_refusal(
        [&] { memory.read(extent.range.end - bytes.size(), writable_bytes_of(bytes)); });
  }
  CoreOptions options;
  options.pid = process.pid;
  allowing_refusal(
      [&] { lay_out_core(OpenSnapshot::of(snapshot).data(), options, Digests::kAll); });
}

}  // namespace

std::string fresh_directory() {
  for (const std::string& name : list_directory(workspace()))
    std::filesystem::remove_all(join_path(workspace(), name));
  return workspace();
}

void write_file(const std::string& path, std::string_view bytes) {
  File::open(path, O_WRONLY | O_CREAT | O_TRUNC).write(bytes_of(bytes));
}

void exercise(const std::string& source, bool salvage) {
  allowing_refusal([&] {
    OpenOptions options;
    options.sysroot = options.scratch_directory = workspace();
    options.salvage = salvage;
    options.progress = [](uint64_t /*done*/, uint64_t total) { return total < 32 * kMiB; };
    const Snapshot snapshot = Snapshot::open(source, options);
    allowing_refusal([&] { snapshot.chain(); });
    for (const Process& process : snapshot.processes()) exercise_process(snapshot, process);
    allowing_refusal(
        [&] { lay_out_core(OpenSnapshot::of(slim(snapshot)).data(), {}, Digests::kAll); });
    if (!std::ranges::all_of(snapshot.processes(), [&](const Process& process) {
          return is_small(snapshot.memory(process.pid));
        }))
      return;
    allowing_refusal(
        [&] { search(snapshot, "needle", {}, [](Address /*match*/) { return true; }); });
    StoreOptions store;
    store.sync = false;
    store.progress = options.progress;
    import_snapshot(snapshot, workspace() + "/imported", store);
    diff(snapshot, Snapshot::open(workspace() + "/imported", options));
  });
}

}  // namespace memimg::fuzz
