#include "criu-mem/lazy/kill_switch.h"

#include <csignal>
#include <set>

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

TEST_CASE("children that come and go do not use up a kill switch", "[lazy][kernels]") {
  Puppet parent;
  std::optional<KillSwitch> kill_switch(std::in_place);
  kill_switch->add(parent.pid());
  std::set<size_t> descriptor_counts;
  int child = 0;
  for (int round = 0; round < 5; ++round) {
    if (child != 0 && kill(child, SIGKILL) == 0) parent.call(SYS_wait4, child, 0, 0, 0);
    child = parent.fork_filling();
    parent.call(SYS_setpgid, child, child);
    kill_switch->add_descendants();
    descriptor_counts.insert(list_directory("/proc/self/fd").size());
  }
  CHECK(descriptor_counts.size() == 1);
  kill_switch.reset();
  CHECK(parent.wait().status == 128 + SIGKILL);  // The last child, too, has closed their output.
}

}  // namespace
}  // namespace memimg::test
