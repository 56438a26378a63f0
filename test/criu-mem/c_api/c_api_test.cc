// The C interface: its conventions, and opening, dumping and exporting.
#include <csignal>

#include "test/criu-mem/c_api/calls.h"
#include "test/support/debuggers.h"

namespace memimg::test {
namespace {

TEST_CASE("the C interface dumps, lists, reads and exports", "[c_api][threads]") {
  const Scratch scratch;
  Puppet puppet;
  const Range range = puppet.map_filled(4 * kMiB, 1);
  memimg_dump_options options{};
  options.size = sizeof options;
  options.flags = MEMIMG_DUMP_LIVE;
  options.compression = MEMIMG_LZ4;
  options.progress = [](void* /*context*/, uint64_t /*done*/, uint64_t /*total*/) { return 0; };
  CHECK(memimg_dump(puppet.pid(), (scratch / "1").c_str(), &options) == MEMIMG_CANCELLED);
  options.size = offsetof(memimg_dump_options, progress);  // As a caller built before that field.
  REQUIRE(memimg_dump(puppet.pid(), (scratch / "1").c_str(), &options) == MEMIMG_OK);

  memimg_snapshot* snapshot = nullptr;
  CHECK(memimg_open((scratch / "2").c_str(), nullptr, &snapshot) == MEMIMG_NOT_FOUND);
  CHECK(contains(memimg_last_error(), scratch / "2"));
  REQUIRE(memimg_open((scratch / "1").c_str(), nullptr, &snapshot) == MEMIMG_OK);
  const std::unique_ptr<memimg_snapshot, decltype(&memimg_close)> closer(snapshot, memimg_close);
  const memimg_process* processes = nullptr;
  const memimg_thread* threads = nullptr;
  const memimg_mapping* mappings = nullptr;
  const memimg_extent* extents = nullptr;
  size_t count = 0;
  REQUIRE(memimg_processes(snapshot, &processes, &count) == MEMIMG_OK);
  REQUIRE(memimg_threads(snapshot, 0, &threads, &count) == MEMIMG_OK);
  REQUIRE(memimg_extents(snapshot, 0, &extents, &count) == MEMIMG_OK);
  REQUIRE(memimg_mappings(snapshot, puppet.pid(), &mappings, &count) == MEMIMG_OK);
  CHECK(count == occurrences(proc_file(puppet.pid(), "maps"), "\n"));
  CHECK(std::string(processes[0].name) == "puppet");
  CHECK(threads[0].tid == puppet.pid());
  CHECK(std::tuple(mappings[0].start, mappings[0].flags) ==
        std::tuple(range.start.value(), MEMIMG_READ | MEMIMG_WRITE));
  CHECK(std::tuple(extents[0].end, extents[0].kind) ==
        std::tuple(range.end.value(), MEMIMG_STORED));

  std::string bytes(range.size() + 1, '\0');
  CHECK(memimg_fill(snapshot, 0, range.start.value(), bytes.data(), bytes.size()) ==
        MEMIMG_MISSING_MEMORY);
  CHECK(compare(bytes, pattern(range.size(), 1) + '\0') == "same");
  CHECK(memimg_read(snapshot, 0, range.start.value() + 8, bytes.data(), 8) == MEMIMG_OK);
  CHECK(load<uint64_t>(bytes, 0) == pattern_word(1, 1));
  CHECK(memimg_read(nullptr, 0, 0, bytes.data(), 1) == MEMIMG_INVALID_ARGUMENT);
  REQUIRE(memimg_write_core(snapshot, 0, (scratch / "core").c_str(), nullptr) == MEMIMG_OK);
  CHECK(compare(CoreFile(scratch / "core").read(range), pattern(range.size(), 1)) == "same");
}

TEST_CASE("in the C interface, a process stays frozen through a slim core", "[c_api]") {
  const Scratch scratch;
  Puppet puppet;
  const Range range = puppet.map_filled(kPage, 1);
  memimg_snapshot* snapshot = nullptr;
  REQUIRE(memimg_open(puppet.id().c_str(), nullptr, &snapshot) == MEMIMG_OK);
  const memimg_core_options options{sizeof options, MEMIMG_CORE_SLIM, 0, 0, nullptr, nullptr};
  CHECK(memimg_write_core(snapshot, 0, (scratch / "core").c_str(), &options) == MEMIMG_OK);
  CHECK(state_of(puppet.pid()) == 't');
  uint64_t word = 0;
  CHECK(memimg_read(snapshot, 0, range.start.value(), &word, sizeof word) == MEMIMG_OK);
  CHECK(word == pattern_word(1, 0));
  memimg_close(snapshot);
  CHECK(puppet.call(SYS_getpid) == puppet.pid());
}

TEST_CASE("the C interface refuses options that it does not know, and does nothing", "[c_api]") {
  const Scratch scratch;
  const Puppet puppet;
  const std::string path = scratch / "out";
  struct {
    memimg_dump_options known;
    uint64_t later;
  } options{};
  const auto try_dump = [&](size_t size, uint32_t flags, uint64_t later) {
    options.known.size = size;
    options.known.flags = flags;
    options.later = later;
    return memimg_dump(puppet.pid(), path.c_str(), &options.known);
  };
  CHECK(try_dump(sizeof options.known, 1U << 31, 0) == MEMIMG_INVALID_ARGUMENT);
  CHECK(contains(memimg_last_error(), "0x80000000"));
  CHECK(try_dump(sizeof options, 0, uint64_t{1} << 63) == MEMIMG_INVALID_ARGUMENT);
  for (const size_t size : {size_t{0}, sizeof(size_t) - 1, SIZE_MAX})
    CHECK(try_dump(size, 0, 0) == MEMIMG_INVALID_ARGUMENT);
  CHECK(list_directory(scratch.path()).empty());
  REQUIRE(try_dump(sizeof options, MEMIMG_DUMP_NO_SYNC, 0) == MEMIMG_OK);

  memimg_snapshot* snapshot = nullptr;
  REQUIRE(memimg_open(path.c_str(), nullptr, &snapshot) == MEMIMG_OK);
  const memimg_core_options core{sizeof core, 1U << 31, 0, 0, nullptr, nullptr};
  CHECK(memimg_write_core(snapshot, 0, (scratch / "core").c_str(), &core) ==
        MEMIMG_INVALID_ARGUMENT);
  CHECK(list_directory(scratch.path()) == Words{"out"});
  memimg_close(snapshot);
}

TEST_CASE("the C interface survives NULL arguments", "[c_api]") {
  const auto with_zeros = []<typename... Parameters>(memimg_status (*function)(Parameters...)) {
    return function(Parameters{}...);
  };
  const auto check_all = [&](auto... functions) {
    for (const memimg_status status : {with_zeros(functions)...})
      CHECK(status == MEMIMG_INVALID_ARGUMENT);
  };
  check_all(memimg_open, memimg_processes, memimg_threads, memimg_mappings, memimg_extents,
            memimg_read, memimg_fill, memimg_dump, memimg_write_core);
  check_all(memimg_fill_ex, memimg_dump_ex, memimg_write_core_ex);
  check_all(memimg_resume);
  check_all(memimg_describe, memimg_read_attachment);
  check_all(memimg_import, memimg_watch, memimg_verify, memimg_dedup, memimg_prune);
  check_all(memimg_stream_core, memimg_slim, memimg_write_sysroot, memimg_search, memimg_diff,
            memimg_report, memimg_check_host);
  CHECK(memimg_page_size(nullptr) == 0);
  CHECK(memimg_warning(nullptr, 0) == nullptr);

  const memimg_dump_result stale{};
  const memimg_dump_result* result = &stale;
  CHECK(memimg_dump_ex(0, nullptr, nullptr, &result) == MEMIMG_INVALID_ARGUMENT);
  REQUIRE(result == nullptr);
  memimg_free(result);
}

TEST_CASE("a C caller learns what a dump stored, and what a fill and a core lack", "[c_api]") {
  const Scratch scratch;
  Puppet puppet;
  const Range range = puppet.map_filled(300 * kPage, 1);
  const Range hidden = pages(range, 299);
  puppet.advise(hidden, MADV_DONTDUMP);
  const std::string path = scratch / "1";
  const auto stored =
      result_of<memimg_dump_result>(memimg_dump_ex, puppet.pid(), path.c_str(), nullptr);
  CHECK(stored->directory == path);
  CHECK(stored->pages_stored * kPage == read_file(path + "/pages-1.img").size());
  CHECK((0 < stored->frozen_ns && stored->frozen_ns <= stored->total_ns));
  CHECK((stored->tracker == nullptr && !stored->partial));

  const Handle snapshot = open_handle(path);
  std::string bytes(range.size() + kPage, '\0');
  const auto filled = result_of<memimg_fill_result>(
      memimg_fill_ex, snapshot.get(), 0, range.start.value(), bytes.data(), bytes.size());
  CHECK(filled->missing_count == 2);
  CHECK(reason_for(hidden, filled->missing, filled->missing_count) == "dont-dump");
  CHECK(reason_for(pages(range, 300), filled->missing, filled->missing_count) == "not-mapped");
  CHECK(compare(bytes, pattern(299 * kPage, 1) + std::string(2 * kPage, '\0')) == "same");

  const auto all = default_options<memimg_core_options>(MEMIMG_CORE_ALL);
  const auto core = result_of<memimg_core_result>(memimg_write_core_ex, snapshot.get(), 0,
                                                  (scratch / "core").c_str(), &all);
  CHECK(core->size == read_file(scratch / "core").size());
  CHECK(core->segments == CoreFile(scratch / "core").loads().size());
  CHECK(reason_for(hidden, core->missing, core->missing_count) == "dont-dump");
}

TEST_CASE("a C caller chooses how long a process is held", "[c_api][machines]") {
  const Scratch scratch;
  Puppet puppet;
  const Range range = puppet.map_filled(2 * kPage, 1);
  const auto is_held = [&] { return state_of(puppet.pid()) == 't'; };
  SECTION("until it resumes it") {
    const Handle snapshot = open_handle(puppet.id());
    CHECK(is_held());
    require_ok(memimg_resume(snapshot.get()));
    CHECK_FALSE(is_held());
  }
  SECTION("until a core has been read") {
    const Handle snapshot = open_handle(puppet.id());
    const auto options = default_options<memimg_core_options>(MEMIMG_CORE_RESUME |
                                                              GENERATE(0, int{MEMIMG_CORE_SLIM}));
    require_ok(memimg_write_core(snapshot.get(), 0, (scratch / "core").c_str(), &options));
    CHECK_FALSE(is_held());
  }
  SECTION("until it is copied") {
    auto options = default_options<memimg_open_options>(
        GENERATE(as<uint32_t>{}, MEMIMG_OPEN_COPY, MEMIMG_OPEN_LIVE));
    const Handle snapshot = open_handle(puppet.id(), &options);
    REQUIRE_FALSE(is_held());
    puppet.fill(range, 3);
    CHECK(compare(read_through(snapshot, range), pattern(range.size(), 1)) == "same");

    const std::string absent = scratch / "absent";
    options.scratch_directory = absent.c_str();
    memimg_snapshot* none = nullptr;
    CHECK(memimg_open(puppet.id().c_str(), &options, &none) != MEMIMG_OK);
    CHECK(contains(memimg_last_error(), absent));
  }
  SECTION("until a range is copied") {
    auto options = default_options<memimg_open_options>();
    options.copy_start = range.start.value();
    options.copy_end = pages(range, 0).end.value();
    const Handle snapshot = open_handle(puppet.id(), &options);
    CHECK_FALSE(is_held());
    CHECK(compare(read_through(snapshot, pages(range, 0)), pattern(kPage, 1)) == "same");
    CHECK(contains(read_through(snapshot, pages(range, 1)), "missing"));
  }
}

TEST_CASE("a C caller opens a whole tree, with what it hides from cores", "[c_api][machines]") {
  Puppet puppet;
  const Range range = puppet.map_filled(kPage, 1);
  puppet.advise(range, MADV_DONTDUMP);
  const int child = puppet.fork_filling(range, 3);
  const auto options = default_options<memimg_open_options>(MEMIMG_OPEN_TREE | MEMIMG_OPEN_ALL);
  uint64_t word = 0;
  require_ok(memimg_read(open_handle(puppet.id(), &options).get(), child, range.start.value(),
                         &word, sizeof word));
  CHECK(word == pattern_word(3, 0));
}

TEST_CASE("a C caller does without a thread that does not stop, and is warned",
          "[c_api][machines]") {
  const Scratch scratch;
  const Puppet puppet;
  puppet.order(kBlock, {kInVfork});
  REQUIRE(eventually([&] { return state_of(puppet.pid()) == 'D'; }));
  const std::string path = scratch / "1";
  auto options = default_options<memimg_dump_options>();
  options.timeout_ms = 250;
  CHECK(memimg_dump(puppet.pid(), path.c_str(), &options) == MEMIMG_BUSY);
  CHECK(contains(memimg_last_error(), "250"));
  options.flags = MEMIMG_DUMP_PARTIAL | MEMIMG_DUMP_NO_SYNC;
  const auto stored =
      result_of<memimg_dump_result>(memimg_dump_ex, puppet.pid(), path.c_str(), &options);
  CHECK(stored->partial);
  REQUIRE(stored->warning_count > 0);
  CHECK(contains(stored->warnings[0], puppet.id()));

  auto partial = default_options<memimg_open_options>(MEMIMG_OPEN_PARTIAL);
  partial.timeout_ms = 250;
  const auto about =
      result_of<memimg_describe_result>(memimg_describe, open_handle(puppet.id(), &partial).get());
  CHECK(std::string(about->kind) == "process");
  REQUIRE(about->unstopped_count == 1);
  CHECK(about->unstopped[0]->tid == puppet.pid());
  CHECK(std::string(about->unstopped[0]->name) == "puppet");
}

TEST_CASE("a C caller salvages a damaged checkpoint", "[c_api]") {
  const Scratch scratch;
  Puppet puppet;
  const Range range = puppet.map_filled(kPage, 1);
  const std::string path = scratch / "1";
  require_ok(memimg_dump(puppet.pid(), path.c_str(), nullptr));
  damage_page(path, pattern(kPage, 1));
  const auto open = default_options<memimg_open_options>(MEMIMG_OPEN_SALVAGE);
  const auto salvage = default_options<memimg_core_options>(MEMIMG_CORE_SALVAGE);
  CHECK(memimg_write_core(open_handle(path).get(), 0, (scratch / "core").c_str(), nullptr) ==
        MEMIMG_CORRUPT);
  const auto core =
      result_of<memimg_core_result>(memimg_write_core_ex, open_handle(path, &open).get(), 0,
                                    (scratch / "core").c_str(), &salvage);
  CHECK(reason_for(range, core->missing, core->missing_count) == "damaged");
}

}  // namespace
}  // namespace memimg::test
