// Damaged, missing and wrong inputs: caught, named, and never read as data.
#include "images/format/framing.h"
#include "images/runs/hash.h"
#include "proto/manifest.pb.h"
#include "test/support/debuggers.h"
#include "test/support/recording.h"

namespace memimg::test {
namespace {

void flip(const std::string& path, uint64_t bit) {
  const File file = File::open(path, O_RDWR);
  std::byte byte{};
  file.read_at(bit / 8, {&byte, 1});
  byte ^= std::byte{1} << (bit % 8);
  file.write_at(bit / 8, {&byte, 1});
}

TEST_CASE("any flipped bit, truncation or lost file is caught, and gives no wrong byte",
          "[format]") {
  Recording recording(24);
  recording.puppet.fill(recording.puppet.map_memfd(kPage), 1);
  recording.take_chain(2,
                       storing(GENERATE(Compression::kNone, Compression::kLz4, Compression::kZstd),
                               /*share_pages=*/true));
  const auto check_caught = [&](const std::string& path) {
    const Verification result = verify(recording.path("2"));
    REQUIRE_FALSE(result.faults.empty());
    CHECK(contains(result.faults[0].message, name_of(path)));
    recording.check_exact_or_refused("2");
  };
  for (const std::string& listing : fingerprint_files(recording.path(""))) {
    const std::string path = recording.path(listing.substr(0, listing.find(' ')));
    const std::string original = read_file(path);
    CAPTURE(path);
    for (int i = 0; i < repetitions(40) && !original.empty(); ++i) {
      // Framing is at the ends, where a uniform choice would seldom land.
      const uint64_t bits = original.size() * 8;
      const uint64_t bit = i % 4 == 0 ? recording.random() % std::min<uint64_t>(bits, 128)
                           : i == 1   ? bits - 1
                                      : recording.random() % bits;
      CAPTURE(bit);
      flip(path, bit);
      check_caught(path);
      flip(path, bit);
    }
    for (const size_t size :
         {size_t{0}, original.size() / 2, original.size() - 1, original.size() + 1}) {
      if (original.empty() && size != 1) continue;
      CAPTURE(size);
      File::open(path, O_WRONLY).truncate(size);
      check_caught(path);
      write_file(path, original);
    }
    unlink(path.c_str());
    check_caught(path);
    mkdir(path.c_str(), 0700);
    check_caught(path);
    rmdir(path.c_str());
    write_file(path, original);
  }
  CHECK(verify(recording.path("2")).faults.empty());
}

TEST_CASE("verify names the place of a fault, and --salvage exports the rest", "[format]") {
  Recording recording;
  const Range range = recording.puppet.map_filled(8 * kPage, 77);
  recording.take_chain(2);
  const std::string pages_file = recording.path("1/pages-1.img");
  flip(pages_file, 8 * (read_file(pages_file).find(pattern(64, 77)) + 3 * kPage + 5));

  const Json faults =
      Json::parse(try_memimg({"verify", recording.path("2"), "--json"}).out)["faults"];
  REQUIRE(faults.size() == 1);
  CHECK(faults[0]["level"] == 1);
  CHECK(faults[0]["range"] ==
        Json{{"start", hex(pages(range, 3).start)}, {"end", hex(pages(range, 3).end)}});
  CHECK(contains(faults[0]["message"].get<std::string>(), pages_file));

  const std::string core = recording.scratch / "core";
  check_refused({"core", recording.path("2"), "-o", core}, pages_file);
  check_refused({"flatten", recording.path("2"), "-D", recording.scratch / "flat"}, pages_file);
  CHECK(list_directory(recording.scratch.path()) == Words{"chain"});
  CHECK(memimg_json({"core", recording.path("2"), "-o", core,
                     "--salvage"})["missing"][0]["start"] == hex(pages(range, 3).start));
  CHECK(CoreFile(core).load_at(pages(range, 3).start) == nullptr);
  CHECK(compare(CoreFile(core).read(pages(range, 4, 4)),
                pattern(8 * kPage, 77).substr(4 * kPage)) == "same");

  recording.puppet.fill(range, 79);
  recording.take("3", "2");
  shell("rm -r \"$1\"", {recording.path("1")});
  CHECK_FALSE(
      memimg_json({"core", recording.path("3"), "-o", core, "--salvage"})["missing"].empty());
  CHECK(compare(CoreFile(core).read(range), pattern(range.size(), 79)) == "same");
}

TEST_CASE("a salvage does without a thread whose registers are lost", "[format]") {
  const Scratch scratch;
  const Debuggee debuggee;
  memimg({"dump", debuggee.id(), "-D", scratch / "1"});
  std::vector<int> tids = threads_of(debuggee.pid());
  std::erase(tids, debuggee.pid());
  shell(R"(rm "$1")", {scratch / fmt::format("1/core-{}.img", tids.at(0))});
  check_refused({"core", scratch / "1", "-o", scratch / "core"}, "No such file");
  CHECK(contains(try_memimg({"core", scratch / "1", "-o", scratch / "core", "--salvage"}).err,
                 fmt::format("thread {} is left out", tids[0])));
  CHECK(CoreFile(scratch / "core").notes(NT_PRSTATUS).size() == tids.size());
}

TEST_CASE("a missing, wrong or looping parent is one clear line", "[format]") {
  Recording recording;
  recording.take_chain(3);
  recording.take("other", "");
  const auto [change, phrase] =
      GENERATE(std::pair("mv 1 away", "is gone"), std::pair("rm 2/parent; mv 1 ..", "is gone"),
               std::pair("rm -r 1; mv other 1", "is not the checkpoint"),
               std::pair("ln -sfn ../3 2/parent", "loops"));
  shell(std::string("cd \"$1\"; ") + change, {recording.path("")});
  const Words before = fingerprint_files(recording.scratch.path());
  check_refused({"core", recording.path("3"), "-o", recording.scratch / "core"}, phrase);
  check_refused(
      {"dump", recording.puppet.id(), "-D", recording.path("4"), "--parent", recording.path("3")},
      phrase);
  CHECK(try_memimg({"verify", recording.path("3")}).status == 1);
  CHECK(fingerprint_files(recording.scratch.path()) == before);
}

TEST_CASE("nothing is overwritten, and a parent must be a checkpoint", "[format]") {
  Recording recording;
  recording.take_chain(1);
  const Words before = fingerprint_files(recording.scratch.path());
  const std::string pid = recording.puppet.id();
  check_refused({"dump", pid, "-D", recording.path("1")}, "already exists");
  check_refused({"dump", pid, "-D", recording.path("1/inventory.img")}, "already exists");
  check_refused({"dump", pid, "-D", recording.path("2"), "--parent", recording.path("0")},
                "cannot open the checkpoint");
  check_refused({"dump", pid, "-D", recording.path("2"), "--parent", recording.scratch.path()},
                "not a checkpoint");
  CHECK(fingerprint_files(recording.scratch.path()) == before);
  CHECK(list_directory(recording.path("")) == Words{"1"});
}

TEST_CASE("a newer format is refused by name", "[format]") {
  Recording recording;
  recording.take_chain(1);
  pb::Sealed sealed;
  sealed.set_format_version(3);
  sealed.set_payload("anything");
  sealed.set_checksum(checksum(bytes_of("anything"), 3).to_bytes());
  write_file(recording.path("1/memimg.img"), ImageBuilder(Magic::kInventory).add(sealed).bytes());
  check_refused({"info", recording.path("1")}, "format version 3");
}

TEST_CASE("a full disk or a size limit leaves nothing, and the target runs on", "[format]") {
  const Scratch scratch;
  Puppet puppet;
  puppet.map_filled(8 * kMiB, 2);
  const std::string arguments =
      GENERATE("dump $2 -D out", "dump $2 -D out --live", "core $2 -o out");
  const auto attempt = [&](Words command, const std::string& restriction, const std::string& with) {
    command.insert(command.end(),
                   {"sh", "-c", restriction + "; cd \"$0\"; \"$1\" " + with + "; echo $?; ls -A",
                    scratch.path(), built("memimg"), puppet.id()});
    return run(command);
  };
  const Outcome limited = attempt({}, "ulimit -f 1024", arguments);
  CHECK(limited.out == "1\n");
  CHECK(contains(limited.err, "ulimit -f"));
  CHECK(puppet.call(SYS_getpid) == puppet.pid());

  NEEDS("namespaces");
  const std::string small_disk = "mount -t tmpfs -o size=3m none \"$0\"";
  const Outcome full = attempt({"unshare", "-m"}, small_disk, arguments);
  CHECK(full.out == "1\n");
  CHECK(occurrences(full.err, "\n") == 1);
  CHECK(contains(full.err, "No space left"));
  const Outcome squeezed =
      attempt({"unshare", "-m"}, small_disk, "dump $2 -D out --compress >/dev/null");
  CHECK(squeezed.out == "0\nout\n");
  CHECK(contains(squeezed.err, "compressed during the freeze"));
}

}  // namespace
}  // namespace memimg::test
