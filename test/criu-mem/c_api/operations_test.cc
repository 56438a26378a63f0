// The C interface: describing, maintaining and analysing what is stored.
#include <sys/utsname.h>

#include <csignal>

#include "test/criu-mem/c_api/calls.h"
#include "test/support/debuggers.h"

namespace memimg::test {
namespace {

// The item whose `field` is `wanted`.
template <typename Item>
const Item& item_with(const char* Item::*field, const std::string& wanted, const Item* const* list,
                      size_t count) {
  const auto* found =
      std::find_if(list, list + count, [&](const Item* item) { return item->*field == wanted; });
  CAPTURE(wanted);
  REQUIRE(found != list + count);
  return **found;
}

TEST_CASE("a C caller lists a checkpoint's levels, files, facts and attachments", "[c_api]") {
  Recording recording;
  recording.take_chain(1);
  const std::string parent = recording.path("1");
  const std::string note = recording.scratch / "note";
  write_file(note, "some words");
  const char* attach = note.c_str();
  auto options = default_options<memimg_dump_options>();
  options.parent = parent.c_str();
  options.compression = MEMIMG_ZSTD;
  options.attach = &attach;
  options.attach_count = 1;
  require_ok(memimg_dump(recording.puppet.pid(), recording.path("2").c_str(), &options));

  Handle snapshot = open_handle(recording.path("2"));
  std::string words(5, '?');
  require_ok(memimg_read_attachment(snapshot.get(), "note", 5, words.data(), words.size()));
  CHECK(words == "words");
  CHECK(memimg_read_attachment(snapshot.get(), "other", 0, words.data(), 1) == MEMIMG_NOT_FOUND);
  const auto about = result_of<memimg_describe_result>(memimg_describe, snapshot.get());
  snapshot.reset();  // The result outlives it.

  CHECK(std::string(about->kind) == "checkpoint");
  REQUIRE(about->level_count == 2);
  CHECK(about->levels[0]->compression == MEMIMG_ZSTD);
  CHECK(std::abs(about->levels[0]->time_ns / 1'000'000'000 - time(nullptr)) < 600);
  CHECK(about->levels[1]->directory == parent);
  CHECK(item_with(&memimg_attachment::name, "note", about->attachments, about->attachment_count)
            .size == 10);
  const std::string program = read_link("/proc/" + recording.puppet.id() + "/exe").value_or("");
  CHECK(item_with(&memimg_file::path, program, about->files, about->file_count).size ==
        std::ssize(read_file(program)));
  utsname kernel{};
  uname(&kernel);
  CHECK(contains(item_with(&memimg_fact::name, "kernel", about->facts, about->fact_count).value,
                 kernel.release));
}

TEST_CASE("a C caller imports a chain, and verifies damage to the copy", "[c_api]") {
  Recording recording;
  const Range range = recording.puppet.map_filled(kPage, 77);
  recording.take_chain(2);
  const Handle source = open_handle(recording.path("2"));
  const std::string flat = recording.scratch / "flat";
  const auto live = default_options<memimg_dump_options>(MEMIMG_DUMP_LIVE);
  const memimg_dump_result* none = nullptr;
  CHECK(memimg_import(source.get(), flat.c_str(), &live, &none) == MEMIMG_INVALID_ARGUMENT);
  const auto stored =
      result_of<memimg_dump_result>(memimg_import, source.get(), flat.c_str(), nullptr);
  recording.check_exact("2", flat);

  const auto sound = result_of<memimg_verify_result>(memimg_verify, flat.c_str(), nullptr);
  CHECK((sound->fault_count == 0 && sound->levels == 1));
  CHECK(sound->pages_checked == stored->pages_stored);
  damage_page(flat, pattern(kPage, 77));
  const auto damaged = result_of<memimg_verify_result>(memimg_verify, flat.c_str(), nullptr);
  REQUIRE(damaged->fault_count == 1);
  REQUIRE(damaged->faults[0]->range != nullptr);
  CHECK(range_in(damaged->faults[0]->range) == range);
  CHECK(contains(damaged->faults[0]->message, "pages-1.img"));
}

TEST_CASE("a C caller prunes and dedups a chain", "[c_api]") {
  Recording recording;
  const Range range = recording.puppet.map_filled(100 * kPage, 1);
  recording.take_chain(3);
  const std::string third = recording.path("3");
  const auto dry = default_options<memimg_options>(MEMIMG_PRUNE_DRY_RUN);
  const auto planned = result_of<memimg_prune_result>(memimg_prune, third.c_str(), 1, &dry);
  CHECK(planned->removed_count > 0);
  CHECK(list_directory(recording.path("")).size() == 3);
  const auto pruned = result_of<memimg_prune_result>(memimg_prune, third.c_str(), 1, nullptr);
  REQUIRE(pruned->removed_count == planned->removed_count);
  CHECK_FALSE(status_of(pruned->removed[0]));
  CHECK(list_directory(recording.path("")).size() == 3 - pruned->removed_count);
  recording.check_exact("3");

  recording.puppet.fill(range, 3);
  const bool automatic = GENERATE(false, true);
  auto options = default_options<memimg_dump_options>(automatic ? MEMIMG_DUMP_AUTO_DEDUP : 0);
  options.parent = third.c_str();
  require_ok(memimg_dump(recording.puppet.pid(), recording.path("4").c_str(), &options));
  const auto freed = result_of<memimg_dedup_result>(memimg_dedup, recording.path("4").c_str());
  CHECK((automatic ? freed->pages_released == 0 : freed->pages_released >= 100));
  CHECK(compare(read_through(open_handle(recording.path("4")), range), pattern(range.size(), 3)) ==
        "same");
}

TEST_CASE("a C caller watches a process, and says when to checkpoint and stop",
          "[c_api][machines]") {
  const Scratch scratch;
  const Puppet puppet;
  Words taken;
  auto options = default_options<memimg_watch_options>();
  options.every_ms = 3'600'000;
  options.count = GENERATE(0, 2);
  options.context = &taken;
  options.poll = [](void* context) -> int {
    return static_cast<Words*>(context)->size() < 2 ? MEMIMG_POLL_CHECKPOINT : MEMIMG_POLL_STOP;
  };
  options.on_checkpoint = [](void* context, const memimg_dump_result* result, int32_t /*signal*/) {
    static_cast<Words*>(context)->emplace_back(result->directory);
  };
  const auto watched = result_of<memimg_watch_result>(memimg_watch, puppet.pid(),
                                                      scratch.path().c_str(), nullptr, &options);
  CHECK(watched->end == (options.count == 0 ? MEMIMG_END_STOPPED : MEMIMG_END_COUNT_REACHED));
  CHECK(taken == Words{scratch / "000001", scratch / "000002"});
  CHECK(read_link(scratch / "latest") == "000002");
}

TEST_CASE("a C caller catches a crash, and gets its report", "[c_api][machines]") {
  const Scratch scratch;
  Debuggee debuggee;
  auto options = default_options<memimg_watch_options>(MEMIMG_WATCH_ON_CRASH);
  options.every_ms = 3'600'000;
  options.context = &debuggee;
  options.on_checkpoint = [](void* context, const memimg_dump_result* /*result*/, int32_t signal) {
    if (signal == 0) static_cast<Debuggee*>(context)->send("n");
  };
  const auto quick = default_options<memimg_dump_options>(MEMIMG_DUMP_NO_SYNC);
  CHECK(result_of<memimg_watch_result>(memimg_watch, debuggee.pid(), scratch.path().c_str(), &quick,
                                       &options)
            ->end == MEMIMG_END_TARGET_CRASHED);

  const auto crash =
      result_of<memimg_report_result>(memimg_report, open_handle(scratch / "latest").get(), 0);
  CHECK(crash->signal == SIGSEGV);
  CHECK(std::string(crash->cause) == "null dereference");
  CHECK((crash->fault_address != nullptr && *crash->fault_address == 0));
  REQUIRE(crash->stack_count == 3);
  CHECK(crash->stacks[0]->tid == debuggee.pid());
  const memimg_frame& frame = *crash->stacks[0]->frames[0];
  CHECK(std::string(frame.function) == "crash");
  REQUIRE(frame.module != nullptr);
  CHECK(name_of(frame.module->path) == "debuggee");
  CHECK(frame.module->start + frame.offset == frame.pc);
}

TEST_CASE("a C caller searches and compares snapshots", "[c_api]") {
  Recording recording;
  const Range range = recording.puppet.map(8 * kPage);
  recording.take_chain(1);
  recording.puppet.fill(pages(range, 2), 77);
  recording.puppet.fill(pages(range, 5), 77);
  const Range added = recording.puppet.map(kPage);
  recording.puppet.advise(added, MADV_DONTDUMP);
  const Handle before = open_handle(recording.path("1"));
  const Handle after = open_handle(recording.puppet.id());

  const std::string wanted = pattern(64, 77);
  auto options = default_options<memimg_search_options>();
  const auto matches_of = [&] {
    const auto found = result_of<memimg_search_result>(memimg_search, after.get(), 0, wanted.data(),
                                                       wanted.size(), &options);
    CHECK(reason_for(added, found->missing, found->missing_count) == "dont-dump");
    return std::vector(found->matches, found->matches + found->match_count);
  };
  const uint64_t first = pages(range, 2).start.value();
  const uint64_t second = pages(range, 5).start.value();
  CHECK(matches_of() == std::vector{first, second});
  options.limit = 1;
  CHECK(matches_of() == std::vector{first});
  options.start = first + 1;
  CHECK(matches_of() == std::vector{second});

  const auto found =
      result_of<memimg_diff_result>(memimg_diff, before.get(), after.get(), 0, nullptr);
  std::map<uint64_t, const memimg_change*> by_start;
  for (const memimg_change* change : std::span(found->changes, found->change_count)) {
    if (change->after != nullptr) by_start[change->after->start] = change;
  }
  CHECK(by_start.at(added.start.value())->before == nullptr);
  const memimg_change& written = *by_start.at(range.start.value());
  REQUIRE(written.changed_count == 2);
  CHECK(range_in(written.changed[0]) == pages(range, 2));
  CHECK(range_in(written.changed[1]) == pages(range, 5));
}

TEST_CASE("a C caller streams a slim core, and writes a sysroot for it", "[c_api]") {
  const Scratch scratch;
  Puppet puppet;
  const Range bulk = puppet.map_filled(4 * kMiB, 1);
  const Address stack = [&] {
    await_rest(puppet.pid());
    return Address(std::stoull(matches(proc_file(puppet.pid(), "syscall"), R"((\S+) \S+\n)").at(0),
                               nullptr, 16));
  }();
  const Handle whole = open_handle(puppet.id());
  const auto options = default_options<memimg_slim_options>(MEMIMG_SLIM_NO_HEAP);
  memimg_snapshot* copy = nullptr;
  require_ok(memimg_slim(whole.get(), &options, &copy));
  const Handle small(copy, memimg_close);
  CHECK(state_of(puppet.pid()) != 't');
  CHECK(contains(read_through(small, bulk), "missing"));

  write_file(scratch / "core", "");
  const File file = File::open(scratch / "core", O_WRONLY);
  const auto core =
      result_of<memimg_core_result>(memimg_stream_core, small.get(), 0, file.descriptor(), nullptr);
  CHECK(core->size == static_cast<uint64_t>(file.status().st_size));
  CHECK(CoreFile(scratch / "core").read(Range::of(stack, 64)) ==
        puppet.memory(Range::of(stack, 64)));

  const auto sysroot = result_of<memimg_sysroot_result>(memimg_write_sysroot, small.get(), 0,
                                                        scratch.path().c_str());
  REQUIRE(sysroot->program != nullptr);
  CHECK(std::string(sysroot->program).starts_with(scratch.path()));
  CHECK(compare(read_file(sysroot->program), read_file(built("puppet"))) == "same");
}

TEST_CASE("a C caller learns what the machine allows", "[c_api]") {
  const auto host = result_of<memimg_host_result>(memimg_check_host);
  const memimg_capability& pagemap =
      item_with(&memimg_capability::name, "pagemap", host->capabilities, host->capability_count);
  CHECK(pagemap.required);
  CHECK((pagemap.available != 0) == status_of("/proc/self/pagemap").has_value());
}

}  // namespace
}  // namespace memimg::test
