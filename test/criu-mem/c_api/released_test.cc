// Programs that were built against the header of release 0.1.0 keep working.
#include "test/criu-mem/c_api/calls.h"
#include "test/support/debuggers.h"

namespace memimg::test {
namespace {

// The structs of that release. They never change.
struct ReleasedOpenOptions {
  size_t size;
  const char* sysroot;
  memimg_progress progress;
  void* context;
};

struct ReleasedDumpOptions {
  size_t size;
  const char* parent;
  uint32_t flags;
  uint32_t compression;
  memimg_progress progress;
  void* context;
};

struct ReleasedCoreOptions {
  size_t size;
  uint32_t flags;
  uint32_t filter;
  uint32_t compression;
  memimg_progress progress;
  void* context;
};

// Items that are handed out as arrays cannot grow.
static_assert(sizeof(void*) != 8 || (sizeof(memimg_process) == 24 && sizeof(memimg_thread) == 32 &&
                                     sizeof(memimg_mapping) == 48 && sizeof(memimg_extent) == 32));

// Released options with garbage in their padding and after their end. They count progress calls.
template <typename Released, typename Current>
struct InGarbage {
  InGarbage() {
    std::ranges::fill(object_bytes(options), std::byte{0xff});
    std::ranges::fill(after, std::byte{0xff});
    options.size = sizeof options;
    options.context = &calls;
    options.progress = [](void* context, uint64_t /*done*/, uint64_t /*total*/) {
      return ++*static_cast<int*>(context);
    };
  }

  const Current* pointer() const { return reinterpret_cast<const Current*>(&options); }

  Released options;
  std::array<std::byte, 256> after;
  int calls = 0;
};

TEST_CASE("the C interface takes the released options, whatever is in their padding", "[c_api]") {
  Recording recording;
  recording.take_chain(1);
  recording.change();
  const std::string parent = recording.path("1");
  const std::string path = recording.path("2");

  InGarbage<ReleasedDumpOptions, memimg_dump_options> dump;
  dump.options.parent = parent.c_str();
  dump.options.flags = 63;  // All of that release's.
  dump.options.compression = 2;
  require_ok(memimg_dump(recording.puppet.pid(), path.c_str(), dump.pointer()));
  CHECK(dump.calls > 0);
  CHECK(read_link(path + "/parent") == "../1");
  recording.remember("2");
  recording.check_exact("2");

  InGarbage<ReleasedOpenOptions, memimg_open_options> open;
  open.options.sysroot = nullptr;
  const Handle snapshot = open_handle(recording.puppet.id(), open.pointer());
  CHECK(state_of(recording.puppet.pid()) == 't');

  InGarbage<ReleasedCoreOptions, memimg_core_options> core;
  core.options.flags = 1 | 4;
  core.options.filter = 0x33;
  core.options.compression = 0;
  require_ok(
      memimg_write_core(snapshot.get(), 0, (recording.scratch / "core").c_str(), core.pointer()));
  CHECK(core.calls > 0);
  CHECK(state_of(recording.puppet.pid()) == 't');
  CHECK(compare(CoreFile(recording.scratch / "core").read(recording.arena),
                recording.expected["2"]) == "same");
}

}  // namespace
}  // namespace memimg::test
