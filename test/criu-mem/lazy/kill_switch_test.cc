#include "criu-mem/lazy/kill_switch.h"

#include <csignal>

#include "test/support/puppet.h"

namespace memimg::test {
namespace {

TEST_CASE("closing a kill switch kills its processes and their groups, unless it is disarmed",
          "[lazy][kernels]") {
  const bool disarms = GENERATE(false, true);
  Puppet first;
  Puppet second;
  const int unlisted = second.fork_filling();
  {
    KillSwitch kill_switch;
    kill_switch.add(first.pid());
    kill_switch.add(second.pid());
    if (disarms) kill_switch.disarm();
  }
  if (disarms) {
    for (const Puppet* puppet : {&first, &second}) CHECK(puppet->call(SYS_getpid) == puppet->pid());
    CHECK(state_of(unlisted) == 'S');
  } else {
    CHECK(first.wait().status == 128 + SIGKILL);
    CHECK(second.wait().status == 128 + SIGKILL);  // Its child, too, has closed their output.
  }
}

}  // namespace
}  // namespace memimg::test
