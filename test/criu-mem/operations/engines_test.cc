// Real runc and Podman, on a host that has $CRIU.
#include "test/support/restorable.h"

namespace memimg::test {
namespace {

// Runs one function of test/support/engines.sh in a mount namespace of its own.
std::string run_with_engine(const std::string& function) {
  const Scratch scratch;
  const std::string script = MEMIMG_SOURCE_DIR "/test/support/engines.sh";
  return output_of({"timeout", "-k", "10", "200", "unshare", "--mount", "bash", script,
                    scratch.path(), built(""), function});
}

TEST_CASE("runc checkpoints to our page server, and restores lazily from our daemon",
          "[operations]") {
  NEEDS("restoring", "runc");
  CHECK(run_with_engine("through_runc") == "wrong 0\n");
}

TEST_CASE("Podman restores what we export of a chain of its checkpoints", "[operations]") {
  NEEDS("restoring", "podman", "runc");
  CHECK(run_with_engine("through_podman") == "wrong 0\nsecond\n");
}

}  // namespace
}  // namespace memimg::test
