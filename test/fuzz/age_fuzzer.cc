// Encrypted files, and files of keys. $MEMIMG_FUZZ_IDENTITY names the key of the seeds. A file that
// decrypts must be refused once it is cut short or has a byte changed.
#include "images/crypto/age.h"
#include "test/fuzz/exercise.h"

namespace memimg::fuzz {
namespace {

bool decrypts(std::string_view file) {
  static const char* const kPath = secure_getenv("MEMIMG_FUZZ_IDENTITY");
  require(kPath != nullptr);
  static const age::Identities kIdentities = age::Identities::read({kPath});
  return allowing_refusal([&] { age::decrypt(file, kIdentities, "input"); });
}

}  // namespace
}  // namespace memimg::fuzz

extern "C" int LLVMFuzzerTestOneInput(const char* data, size_t size) {
  using namespace memimg;
  std::string file(data, size);
  const std::string path = fuzz::fresh_directory() + "/keys";
  fuzz::write_file(path, file);
  fuzz::allowing_refusal([&] { fuzz::require(!age::Identities::read({path}).keys.empty()); });
  fuzz::allowing_refusal([&] { fuzz::require(!age::Recipients::read({path}).keys.empty()); });

  if (!fuzz::decrypts(file)) return 0;
  fuzz::require(!fuzz::decrypts(file.substr(0, size - 1)));
  file[std::hash<std::string>()(file) % size] ^= 1;
  fuzz::require(!fuzz::decrypts(file));
  return 0;
}
