// The `age` command is the independent reader and writer.
#include "images/crypto/age.h"

#include "test/support/age_key.h"
#include "test/support/puppet.h"

namespace memimg::test {
namespace {

TEST_CASE("age and memimg read each other's files, whatever their size", "[crypto]") {
  NEEDS("age");
  const Scratch scratch;
  const AgeKey other;
  const AgeKey key;
  for (const uint64_t size : {0, 1, 65535, 65536, 65537, 131072, 300000}) {
    CAPTURE(size);
    const std::string plain = pattern(round_up(size, kPage), size).substr(0, size);
    write_file(scratch / "ours",
               age::encrypt(plain, age::Recipients::read({other.recipient, key.recipient})));
    CHECK(compare(output_of({"age", "-d", "-i", key.path, scratch / "ours"}), plain) == "same");
    write_file(scratch / "plain", plain);
    const std::string theirs = output_of(
        {"age", "-r", other.recipient, "-r", key.recipient, "-o", "-", scratch / "plain"});
    CHECK(compare(age::decrypt(theirs, age::Identities::read({key.path}), "it"), plain) == "same");
  }
}

TEST_CASE("an age file that is changed, cut or for another key is refused", "[crypto]") {
  NEEDS("age");
  const AgeKey key;
  const age::Identities identities = age::Identities::read({key.path});
  const std::string file =
      age::encrypt(std::string(2 * age::kChunkBytes, 'x'), age::Recipients::read({key.recipient}));
  const size_t header = file.size() - 2 * (age::kChunkBytes + kTagBytes);
  for (size_t at = 0; at < file.size(); at += at < header ? 1 : 9973) {
    CAPTURE(at);
    std::string changed = file;
    changed[at] ^= 1;
    CHECK_THROWS_AS(age::decrypt(changed, identities, "it"), Error);
    CHECK_THROWS_AS(age::decrypt(file.substr(0, at), identities, "it"), Error);
  }
  for (const std::string& wrong :
       {file.substr(0, header + age::kChunkBytes + kTagBytes), file + "x"})
    check_throws(ErrorCode::kCorrupt, [&] { age::decrypt(wrong, identities, "it"); });
  check_throws(ErrorCode::kPermission,
               [&] { age::decrypt(file, age::Identities::read({AgeKey().path}), "it"); });
}

TEST_CASE("keys are read as people save them, and a secret one is never quoted", "[crypto]") {
  NEEDS("age");
  const Scratch scratch;
  const AgeKey key;
  const std::string secret = matches(read_file(key.path), "(AGE-SECRET-KEY-1\\w+)").at(0);
  const Words expected = age::Identities::read({key.path}).keys;
  std::string utf16 = "\xff\xfe";
  for (const char letter : "# mine\r\n" + secret + "\r\n") utf16 += {letter, '\0'};
  for (const std::string& text :
       {secret, "\xef\xbb\xbf# mine\r\n\r\n  " + secret + " \r\n", utf16}) {
    write_file(scratch / "key", text);
    CHECK(age::Identities::read({scratch / "key"}).keys == expected);
  }
  write_file(scratch / "team", "# us\n" + key.recipient + "\n");
  CHECK(age::Recipients::read({scratch / "team", " " + key.recipient + "\n"}).keys ==
        Words{x25519_public_key(expected.at(0))});

  std::string mistyped = key.recipient;
  mistyped[10] = mistyped[10] == 'q' ? 'p' : 'q';
  write_file(scratch / "cut", secret.substr(0, secret.size() - 1));
  for (const std::function<void()>& misuse : std::initializer_list<std::function<void()>>{
           [&] { age::Recipients::read({mistyped}); }, [&] { age::Recipients::read({secret}); },
           [&] { age::Recipients::read({key.path}); }, [&] { age::Identities::read({secret}); },
           [&] { age::Identities::read({scratch / "cut"}); },
           [&] { age::Identities::read({scratch / "team"}); }})
    CHECK_FALSE(contains(check_throws(ErrorCode::kInvalidArgument, misuse), secret.substr(16, 20)));
}

TEST_CASE("no key is lost in a comment, however the lines of its file end", "[crypto]") {
  NEEDS("age");
  const std::string end = GENERATE("\n", "\r\n", "\r", "\n\r", "\f", "\u0085", "\u2028");
  const Scratch scratch;
  const std::array<AgeKey, 2> keys;
  const std::string text =
      fmt::format("{1}{0}# José{0}{2}{0}", end, keys[0].recipient, keys[1].recipient);
  write_file(scratch / "UTF-8", text);
  for (const std::string encoding : {"UTF-16", "UTF-16LE", "UTF-16BE"})
    write_file(scratch / encoding,
               output_of({"iconv", "-f", "UTF-8", "-t", encoding, scratch / "UTF-8"}));
  for (const std::string& encoding : list_directory(scratch.path())) {
    CAPTURE(end, encoding);
    CHECK(age::Recipients::read({scratch / encoding}).keys ==
          age::Recipients::read({keys[0].recipient, keys[1].recipient}).keys);
  }
}

}  // namespace
}  // namespace memimg::test
