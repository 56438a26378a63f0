// What every test, and every program that one runs, starts with.
#include <cstdlib>

namespace memimg::test {
namespace {

// A login shell may have named public servers. A test that wants one starts its own.
// NOLINTNEXTLINE(concurrency-mt-unsafe): there is no other thread yet.
[[gnu::constructor]] void forget_debuginfod_servers() { unsetenv("DEBUGINFOD_URLS"); }

}  // namespace
}  // namespace memimg::test
