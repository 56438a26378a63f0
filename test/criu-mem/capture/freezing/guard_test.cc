// A freeze ends with its one owner, and only then.
#include "criu-mem/capture/freezing/tracer.h"
#include "test/support/puppet.h"

namespace memimg::test {
namespace {

static_assert(!std::is_copy_constructible_v<Freeze>);

TEST_CASE("a freeze lasts through a move, and ends with its owner while the tracer stays",
          "[freezing][threads]") {
  Puppet puppet;
  Tracer tracer(puppet.pid(), {});
  std::optional<Freeze> owner;
  {
    Freeze first = tracer.freeze();
    owner.emplace(std::move(first));
  }
  const auto has_ended = owner->has_ended();
  CHECK(state_of(puppet.pid()) == 't');
  CHECK_FALSE(*has_ended);

  if (GENERATE(false, true)) CHECK(std::move(*owner).release().count() > 0);
  owner.reset();
  CHECK(*has_ended);
  CHECK(status_field(puppet.pid(), "TracerPid") == "0");
  CHECK(puppet.call(SYS_getpid) == puppet.pid());
}

}  // namespace
}  // namespace memimg::test
