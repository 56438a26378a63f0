// The C interface: describing, maintaining and analysing what is stored.
#include <sys/utsname.h>

#include "test/c_api/calls.h"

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

TEST_CASE("a C caller lists a checkpoint's levels, files, facts and attachments") {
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

}  // namespace
}  // namespace memimg::test
