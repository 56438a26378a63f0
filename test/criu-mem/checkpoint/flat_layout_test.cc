// The layout of a flat CRIU directory: written, streamed and served.
#include <memimg/checkpoint.h>

#include "test/support/flat_directory.h"
#include "test/support/puppet.h"
#include "test/support/specimen.h"

namespace memimg::test {
namespace {

TEST_CASE("a flat directory has the process's bytes and CRIU's other images, and no parent",
          "[checkpoint]") {
  const Specimen specimen;
  std::string source = specimen.newest();
  if (GENERATE(false, true)) {
    source = specimen / "ours";
    memimg({"import", specimen.newest(), "-D", source, "--parent", specimen.level(2),
            "--compress=zstd", "--share-pages"});
  }
  write_flat_directory(Snapshot::open(source), specimen / "flat");
  specimen.check_regions(specimen / "flat");
  CHECK(Snapshot::open(specimen / "flat").kind() == SourceKind::kCriuDump);
  CHECK(Snapshot::open(specimen / "flat").chain().size() == 1);
  CHECK(shell(R"(diff -r -x 'page*' -x parent "$1" "$2" || true)",
              {specimen.newest(), specimen / "flat"})
            .empty());
}

TEST_CASE("a flat directory is laid out with no page read, and gives the same bytes every way",
          "[checkpoint]") {
  const Scratch scratch;
  Puppet puppet;
  const Range range = puppet.map_filled(300 * kPage, 77);
  dump(puppet.pid(), scratch / "1");
  const Snapshot snapshot = Snapshot::open(scratch / "1");
  write_flat_directory(snapshot, scratch / "flat");
  check_matches(Snapshot::open(scratch / "flat"), truth_of(puppet.pid()));

  const std::string original = read_file(scratch / "1/pages-1.img");
  write_file(scratch / "1/pages-1.img", std::string(original.size(), '?'));
  const DirectoryLayout layout = lay_out_flat_directory(OpenSnapshot::of(snapshot).data());
  const FileLayout& pages = layout.at("pages-1.img");
  std::string served(5000, '\0');
  const size_t offset = read_file(scratch / "flat/pages-1.img").find(pattern(64, 77)) + 100;
  check_throws(ErrorCode::kCorrupt,
               [&] { pages.runs.read(Address(offset), writable_bytes_of(served)); });

  write_file(scratch / "1/pages-1.img", original);
  pages.runs.read(Address(offset), writable_bytes_of(served));
  CHECK(compare(served, puppet.memory(range).substr(100, served.size())) == "same");
  for (const auto& [name, file] : layout) {
    const File stream = File::temporary(scratch.path());
    write_stream(file, stream, Compression::kNone, {});
    CHECK(compare(stream.read_to_end(), read_file(scratch / "flat/" + name)) == "same");
  }
}

}  // namespace
}  // namespace memimg::test
