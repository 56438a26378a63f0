// The command line itself.
#include <memimg/checkpoint.h>

#include "test/support/puppet.h"

namespace memimg::test {
namespace {

TEST_CASE("wrong usage is one line and status 2", "[cli]") {
  const std::vector<std::pair<Words, std::string>> cases{
      {{}, "a command is needed"},
      {{"dumb"}, "no command 'dumb'"},
      {{"dump", "1"}, "--images-dir is required"},
      {{"dump", "-D", "x"}, "PID is required"},
      {{"dump", "12 34", "-D", "x"}, "not a process id"},
      {{"dump", "1", "-D", ""}, "it is empty"},
      {{"dump", "1", "-D", "x", "--compress=xz"}, "not lz4 or zstd"},
      {{"dump", "1", "-D", "x", "--frobnicate"}, "--frobnicate"},
      {{"watch", "1", "-D", "x", "--every", "soon"}, "not a duration"},
      {{"watch", "1", "-D", "x", "--every", "1,5s"}, "not a duration"},
      {{"prune", "x", "--keep", "0"}, "at least 1"},
      {{"core", "x", "-o", "y", "--filter", "33"}, "write it as 0x33"},
      {{"core", "x", "-o", "y", "--filter", "0x200"}, "nine bits"},
      {{"read", "x", "7f00", "1"}, "needs 0x"},
      {{"read", "x", "0", "1.5"}, "not a size"},
      {{"read", "x", "0", "1,5K"}, "not a size"},
      {{"read", "x", "0"}, "LENGTH is required"},
      {{"read", "x", "0x2000-0x1000"}, "it is empty"},
      {{"watch", "1", "-D", "x", "--every", "1m30"}, "not a duration"},
      {{"dump", "1", "-D", "x", "--compress", "gzip"}, "not lz4 or zstd"},
      {{"dump", "/proc/1/maps", "-D", "x"}, "not a process id"},
      {{"core", "x", "-o", "y.XZ"}, "does not write .xz"},
      {{"core", "x", "-o", "s3://bucket/core"}, "cannot be written to a URL"},
      {{"timeline", "x", "-o", "oci://localhost/a"}, "cannot be written to a URL"},
      {{"info", "x", "--sysroot", "/data="}, "it is empty"},
      {{"read", "x", "0", "99999999999T"}, "not a size"},
      {{"read", "x", "0xffffffffffffffff", "2"}, "top of memory"},
      {{"grep", "-x", "abc", "x"}, "not bytes"},
  };
  for (const auto& [arguments, phrase] : cases) check_refused(arguments, phrase, 2);
}

TEST_CASE("read prints a hex dump, bytes or JSON, however the numbers are typed", "[cli]") {
  Puppet puppet;
  const Address address = puppet.put("Hello, world\n\x01\xff!tail");
  const std::string dump = memimg({"read", puppet.id(), hex(address), "20"});
  // An address that would read as a decimal number is printed with more zeros in front.
  const size_t digits = dump.starts_with("0000") ? 16 : 12;
  CHECK(
      dump ==
      fmt::format("{:0{}x}  48 65 6c 6c 6f 2c 20 77  6f 72 6c 64 0a 01 ff 21  |Hello, world...!|\n"
                  "{:0{}x}  74 61 69 6c                                       |tail|\n",
                  address.value(), digits, address.value() + 16, digits));
  CHECK(memimg_json({"read", puppet.id(), std::to_string(address.value()), "0x2"})["hex"] ==
        "4865");
  for (const std::string size :
       {"2048", "2K", "2k", "2KiB", "2 KB", "2.0 KiB", "0.001953125M", " 0X800\r"}) {
    CHECK(memimg({"read", puppet.id(), hex(address), size, "--raw"}).size() == 2048);
  }
  check_refused({"read", puppet.id(), "0", "1"}, "nothing is mapped there");
}

TEST_CASE("the addresses, ranges and sizes that memimg prints can be pasted back", "[cli]") {
  Puppet puppet;
  // In hexadecimal these have a letter, a zero in front, and neither. The decoy is where the last
  // would be if it were taken for decimal.
  const uint64_t start = GENERATE(0x1000'000a'0000U, 0x0011'0000'0000U, 0x1100'0000'0000U);
  const Range range = Range::of(Address(start), 6 * kPage);
  const Range decoy = Range::of(Address(110'000'000'000 / kPage * kPage), 8 * kPage);
  for (const Range& where : {range, decoy}) {
    puppet.call(SYS_mmap, where.start, where.size(), PROT_READ | PROT_WRITE,
                MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0);
    puppet.fill(where, where == range ? 1 : 3);
  }
  const auto read = [&](Words words) {
    words.insert(words.begin(), {"read", puppet.id(), "--raw"});
    return memimg(words);
  };
  const std::string row =
      matches(memimg({"maps", puppet.id()}), fmt::format("\n(0*{:x}-.*)", start)).at(0);
  const Words columns = matches(row, R"((\S+))");
  const std::string all = puppet.memory(range);
  CHECK(compare(read({columns[0]}), all) == "same");
  CHECK(compare(read({columns[0].substr(0, columns[0].find('-')), columns[4], columns[5]}), all) ==
        "same");
  const Words lines = matches(memimg({"read", puppet.id(), columns[0], "48"}), R"((\w+)  .*\n)");
  REQUIRE(lines.size() == 3);
  CHECK(read({lines[2], "16", "B"}) == all.substr(32, 16));
  CHECK(read({"110000000000", "8"}) == puppet.memory(Range::of(Address(110'000'000'000), 8)));
}

TEST_CASE("names are taken in any letter case, and as CRIU and /proc have them", "[cli]") {
  NEEDS("zstd", "gzip");
  const Scratch scratch;
  const Puppet puppet;
  const std::string in_proc = "/proc/" + puppet.id() + "/";
  int number = 0;
  for (const auto& [words, codec] : std::vector<std::pair<Words, std::string>>{
           {{"--compress", "zstd", in_proc}, "zstd"},
           {{"-t", puppet.id(), "--leave-running", "--compress", "ZSTD"}, "zstd"},
           {{"--compress", puppet.id(), "-R", "--timeout", "1m30s"}, "lz4"},
           {{puppet.id(), "--compress=None", "--timeout", "1500.5", "ms"}, "none"}}) {
    Words command{"Dump", "--no-sync", "-D", scratch / std::to_string(++number)};
    command.insert(command.end(), words.begin(), words.end());
    memimg(command);
    CHECK(memimg_json({"info", command[3]})["chain"][0]["compression"] == codec);
  }
  shell(R"(cd "$1"; mv 1 zstd; "$2" import --compress zstd -D old; "$2" core $3 -o X.ZST
           "$2" core old -o X.Gz; zstd -t X.ZST && gzip -t < X.Gz)",
        {scratch.path(), built("memimg"), in_proc});
  CHECK(memimg_json({"info", scratch / "old"})["chain"][0]["compression"] == "lz4");
}

TEST_CASE("the parts of a duration add up", "[cli]") {
  const Scratch scratch;
  const Puppet puppet;
  const auto start = std::chrono::steady_clock::now();
  memimg({"watch", puppet.id(), "-D", scratch / "store", "--no-sync", "--count", "2", "--every",
          "0.005m 0.2s100000us"});
  CHECK(std::chrono::steady_clock::now() - start >= std::chrono::milliseconds(600));
}

TEST_CASE("a name that is printed with escapes can be pasted back", "[cli]") {
  const Scratch scratch;
  const Puppet puppet;
  write_file(scratch / "Log\xff", "noted");
  memimg({"dump", puppet.id(), "-D", scratch / "a\tb", "--attach", scratch / "Log\xff"});
  const std::string info = memimg({"info", scratch / "a\tb"});
  CHECK(memimg({"info", matches(info, "# +(/.*)").at(0), "--attachment",
                matches(info, "5 B (.*)").at(0)}) == "noted");
}

TEST_CASE("maps and info agree with /proc", "[cli]") {
  const Scratch scratch;
  Puppet puppet;
  const Range range = puppet.map(10 * kPage);
  puppet.fill(pages(range, 2, 3), 1);
  puppet.order(kStartThreads, {kInPause, 2});
  memimg({"dump", puppet.id(), "-D", scratch / "1"});
  memimg({"dump", puppet.id(), "-D", scratch / "2", "--parent", scratch / "1"});
  const std::string columns = R"(\n0*(\w+-)0*\w+ [-rwxps]{4} \w{8})";
  CHECK(matches(memimg({"maps", scratch / "2"}), columns) ==
        matches("\n" + proc_file(puppet.pid(), "maps"), columns));
  const Json first = memimg_json({"maps", scratch / "2"})["mappings"][0];
  CHECK(first["stored_bytes"] == 3 * kPage);
  CHECK(first["zero_bytes"] == 7 * kPage);

  const Json info = memimg_json({"info", scratch / "2"});
  std::vector<int> tids;
  for (const Json& thread : info["processes"][0]["threads"]) tids.push_back(thread["tid"]);
  CHECK(std::ranges::is_permutation(tids, threads_of(puppet.pid())));
  CHECK(info["chain"][1]["directory"] == scratch / "1");
  CHECK(matches(memimg({"info", scratch / "2"}), R"(Z +[\d.]+ ms +[\d.]+ \w+ (#+))").size() == 2);
  check_refused({"maps", scratch / "2", "--pid", "1"}, "no process 1");
}

TEST_CASE("check gives a remedy for each thing that is lacking", "[cli]") {
  const Disabled disabled("pagemap-scan,soft-dirty");
  const Json result = Json::parse(try_memimg({"check", "--json"}).out);
  CHECK(result["tracker"] == "hash");
  for (const Json& item : result["capabilities"])
    CHECK(item["available"] == item["remedy"].is_null());
}

TEST_CASE("the manual and the completions know every command and option", "[cli]") {
  const std::string usage = read_file(MEMIMG_SOURCE_DIR "/docs/usage.md") +
                            read_file(MEMIMG_SOURCE_DIR "/docs/remote.md") +
                            read_file(MEMIMG_SOURCE_DIR "/docs/restore.md");
  std::string man_page = read_file(MEMIMG_SOURCE_DIR "/docs/memimg.1");
  std::erase(man_page, '\\');
  const Words commands = matches(memimg({"--help"}), R"(\n  ([a-z][a-z-]*) )");
  CHECK(commands.size() == 26);
  for (const std::string& command : commands) {
    const std::string offered = output_of(
        {"bash", "-c",
         R"(. "$0"; COMP_WORDS=("$1" "$2" --) COMP_CWORD=2; _memimg; echo "${COMPREPLY[*]}")",
         join_path(MEMIMG_SOURCE_DIR, "tools/memimg/completion.bash"), built("memimg"), command});
    for (const std::string& option :
         matches(memimg({command, "--help"}), R"(\n  (?:-\w,)?(--[a-z-]+))")) {
      CAPTURE(command, option);
      CHECK((contains(usage, option) && contains(man_page, option) && contains(offered, option)));
    }
  }
}

TEST_CASE("a remedy names an option in the library, and a flag on the command line", "[cli]") {
  const Scratch scratch;
  Puppet puppet;
  const Range hidden = puppet.map_filled(kPage, 1);
  REQUIRE(puppet.call(SYS_madvise, hidden.start.value(), kPage, MADV_DONTDUMP) == 0);
  dump(puppet.pid(), scratch / "1");
  CHECK(check_throws(ErrorCode::kMissingMemory, [&] {
          read_memory(Snapshot::open(scratch / "1"), hidden);
        }).ends_with("(capture it with the `all` option)"));
  check_refused({"read", scratch / "1", hex(hidden.start), "1"}, "(capture it with --all)");
  CHECK(contains(memimg({"maps", scratch / "1"}), "(capture it with --all)"));

  OpenOptions options;
  options.sysroot = scratch.path();
  CHECK(contains(Snapshot::open(scratch / "1", options).warnings().at(0),
                 "give the `sysroot` option"));
  for (const std::string command : {"info", "maps", "report"}) {
    const Json warnings =
        memimg_json({command, scratch / "1", "--sysroot", scratch.path()})["warnings"];
    CHECK(contains(warnings.at(0).get<std::string>(), "give --sysroot"));
  }
}

TEST_CASE("after a long freeze, a terminal is told what a live dump would do", "[cli]") {
  NEEDS("strace", "script");
  const Scratch scratch;
  const Puppet puppet;
  const auto slow_dump = [&](const std::string& name) {
    return fmt::format(
        "strace -f -o /dev/null -E ASAN_OPTIONS=detect_leaks=0 -e trace=process_vm_readv -e "
        "inject=process_vm_readv:delay_exit=1s:when=1 '{}' dump {} --timeout 60 -D '{}' 2>&1",
        built("memimg"), puppet.pid(), scratch / name);
  };
  const auto on_terminal = [](const std::string& command) {
    return shell("script -qec \"$1\" /dev/null </dev/null", {command});
  };
  if (machine_has("write-protection"))
    CHECK(contains(on_terminal(slow_dump("1")), "--live would copy while the process runs"));
  CHECK_FALSE(contains(shell(slow_dump("2")), "--live"));
  const Disabled disabled("userfaultfd,soft-dirty");
  CHECK(contains(on_terminal(slow_dump("3")), "still read all its memory"));
}

}  // namespace
}  // namespace memimg::test
