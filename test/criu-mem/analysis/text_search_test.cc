// grep's cases and encodings.
#include "test/support/puppet.h"

namespace memimg::test {
namespace {

TEST_CASE("grep finds text in either case, in each encoding that iconv writes", "[analysis]") {
  const Words flags =
      GENERATE(Words{"UTF-8"}, Words{"UTF-16LE", "--utf16"}, Words{"LATIN1", "--latin1"});
  const std::string rest = flags[0] == "LATIN1" ? "" : "сЖ😀";
  const std::string upper_rest = flags[0] == "LATIN1" ? "" : "СЖ😀";
  // In UTF-16, the last two differ from the first only as the cases of ASCII do.
  const Words texts{"Café @x" + rest, "CAFÉ @X" + upper_rest, "Café `x" + rest,
                    flags[0] == "LATIN1" ? "Cafe @x" : "Café @xѡЖ😀"};
  Puppet puppet;
  const Range arena = puppet.map_filled(5 * kPage, 1);
  const File memory = File::open(fmt::format("/proc/{}/mem", puppet.pid()), O_WRONLY);
  Words places;
  for (const std::string& text : texts) {
    const Address place = arena.start + (places.size() + 1) * kPage - 4;
    memory.write_at(place.value(), bytes_of(shell(R"(printf %s "$1" | iconv -f UTF-8 -t "$2")",
                                                  {text, flags[0]})));
    places.push_back(hex(place));
  }
  const auto found = [&](Words arguments) {
    arguments.insert(arguments.begin(), {"grep", texts[0], puppet.id()});
    arguments.insert(arguments.end(), flags.begin() + 1, flags.end());
    const std::string lines = memimg(arguments);
    CHECK(contains(lines, " @x"));
    return matches(lines, R"((0x\w+) .anonymous)");
  };
  CHECK(found({}) == Words{places[0]});
  CHECK(found({"-i"}) == Words{places[0], places[1]});
}

TEST_CASE("grep refuses text that an encoding lacks", "[analysis]") {
  const Puppet puppet;
  check_refused({"grep", "--latin1", "Ж", puppet.id()}, "Latin-1 has no", 2);
  check_refused({"grep", "--utf16", "\xe9", puppet.id()}, "not UTF-8", 2);
  check_refused({"grep", "-i", "--hex", "41", puppet.id()}, "only for text", 2);
}

}  // namespace
}  // namespace memimg::test
