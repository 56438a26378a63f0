// A borrowed thread goes on as if it had only been stopped.
#include "criu-mem/capture/freezing/injection.h"

#include <linux/futex.h>
#include <sys/socket.h>

#include <csignal>
#include <thread>

#include "test/support/puppet.h"

namespace memimg::test {
namespace {

// For a request that the puppet will be busy with.
void begin_order(const Puppet& puppet, PuppetRequest request) {
  puppet.send(text_of(object_bytes(request)));
}

// Until it sleeps in that call, or in what is left of it after a stop.
void await_call(const Puppet& puppet, uint64_t number, uint64_t first_argument) {
  REQUIRE(eventually([&] {
    const std::string line = proc_file(puppet.pid(), "syscall");
    return state_of(puppet.pid()) == 'S' &&
           (line.starts_with(fmt::format("{} {:#x} ", number, first_argument)) ||
            line.starts_with(fmt::format("{} ", SYS_restart_syscall)));
  }));
}

// Freezes the puppet, borrows its thread if `borrowing`, and sends `signal` before it lets go.
// False, with no signal sent, if the thread cannot be borrowed just now.
bool visit(const Puppet& puppet, bool borrowing, int signal) {
  Tracer tracer(puppet.pid(), {.timeout = std::chrono::seconds(60)});
  const Freeze freeze = tracer.freeze();
  try {
    if (borrowing)
      make_userfaultfd_in(tracer, freeze.processes().front(), read_maps(puppet.pid()),
                          [](int /*descriptor*/) { return 0; });
  } catch (const Error& error) {
    if (error.code() != ErrorCode::kBusy) throw;
    return false;
  }
  kill(puppet.pid(), signal);
  return true;
}

// As a live dump does, it tries again in a second freeze.
void visit_sleeper(const Puppet& puppet, const PuppetRequest& call, bool borrowing, int signal) {
  for (int tries = 2;;) {
    await_call(puppet, call.arguments[0], call.arguments[1]);
    if (visit(puppet, borrowing, signal)) return;
    REQUIRE(--tries > 0);
  }
}

TEST_CASE("a borrowed sleeper meets a signal as one that was only stopped", "[freezing][kernels]") {
  NEEDS("write-protection");
  Puppet puppet;
  const uint64_t pair = puppet.put("").value();
  puppet.call(SYS_socketpair, AF_UNIX, SOCK_STREAM, 0, pair);
  const uint64_t socket = load<int>(puppet.memory(Range::of(Address(pair), sizeof(int))), 0);
  const uint64_t child = puppet.fork_filling();
  std::array<timespec, 2> times{{{1 << 30, 0}, {0, 0}}};
  const uint64_t far = puppet.put(text_of(object_bytes(times))).value();
  const uint64_t zero = far + sizeof(timespec);
  const std::vector<PuppetRequest> calls{
      {kSystemCall, {SYS_nanosleep, far}},
      {kSystemCall, {SYS_clock_nanosleep, CLOCK_MONOTONIC, TIMER_ABSTIME, far}},
      {kSystemCall, {SYS_ppoll, zero, 0, far}},
      {kSystemCall, {SYS_pselect6, 1, 0, 0, 0, far}},
      {kSystemCall, {SYS_rt_sigsuspend, zero, 8}},
      {kSystemCall, {SYS_futex, zero, FUTEX_WAIT_PRIVATE, 0, 0}},
      {kSystemCall, {SYS_futex, zero, FUTEX_WAIT_PRIVATE, 0, far}},
      {kSystemCall, {SYS_futex, zero, FUTEX_WAIT_BITSET_PRIVATE, 0, far, 0, 1}},
      {kSystemCall, {SYS_read, socket, zero, 1}},
      {kSystemCall, {SYS_recvfrom, socket, zero, 1}},
      {kSystemCall, {SYS_wait4, child}},
  };
  // Whether the call came back with EINTR. If it went on instead, a second signal ends it.
  const auto is_interrupted = [&](const PuppetRequest& call, bool borrowing, int signal) {
    const int64_t handled = puppet.order(kSignals);
    begin_order(puppet, call);
    visit_sleeper(puppet, call, borrowing, signal);
    REQUIRE(eventually([&] {
      return state_of(puppet.pid()) == 'S' &&
             std::stoull(status_field(puppet.pid(), "ShdPnd"), nullptr, 16) == 0;
    }));
    await_rest(puppet.pid());
    const bool has_returned =
        proc_file(puppet.pid(), "syscall").starts_with(fmt::format("{} 0x0 ", SYS_read));
    if (!has_returned) kill(puppet.pid(), SIGRTMIN + 1);
    REQUIRE(puppet.next_answer() == -EINTR);
    REQUIRE(puppet.order(kSignals) == handled + (has_returned ? 1 : 2));
    return has_returned;
  };
  for (size_t i = 0; i < calls.size(); ++i) {
    for (const int signal : {SIGRTMIN, SIGRTMIN + 1}) {
      CAPTURE(i, signal);
      CHECK(is_interrupted(calls[i], true, signal) == is_interrupted(calls[i], false, signal));
    }
  }
}

TEST_CASE("a borrowed sleeper keeps its deadline", "[freezing][kernels]") {
  using namespace std::chrono;
  NEEDS("write-protection");
  Puppet puppet;
  timespec length{1000, 0};
  const Address asked = puppet.put(text_of(object_bytes(length)));
  const Range left = Range::of(asked + sizeof length, sizeof length);
  const PuppetRequest call{kSystemCall, {SYS_nanosleep, asked.value(), left.start.value()}};
  begin_order(puppet, call);
  await_call(puppet, SYS_nanosleep, asked.value());
  const auto asleep = steady_clock::now();
  std::this_thread::sleep_for(300ms);
  visit_sleeper(puppet, call, true, 0);
  await_call(puppet, SYS_nanosleep, asked.value());
  const auto slept = steady_clock::now() - asleep;
  kill(puppet.pid(), SIGRTMIN);
  REQUIRE(puppet.next_answer() == -EINTR);
  const auto rest = load<timespec>(puppet.memory(left), 0);
  CHECK(seconds(rest.tv_sec) + nanoseconds(rest.tv_nsec) + slept < seconds(length.tv_sec) + 10ms);
}

TEST_CASE("borrowing a thread that runs leaves its registers and its code as they were",
          "[freezing][kernels]") {
  NEEDS("write-protection");
#if defined(__aarch64__)
  const PuppetOrder order = GENERATE(kSpin, kSpinOnVectors);
  if (order == kSpinOnVectors) NEEDS("sve");
#else
  const PuppetOrder order = kSpin;
#endif
  Puppet puppet;
  const Address stop_spinning = puppet.put("");
  const auto code = [&] {
    std::string bytes;
    for (const Area& area : read_maps(puppet.pid())) {
      if (area.has(Mapping::kExecute) && area.has(Mapping::kRead) && area.name != "[vsyscall]")
        bytes += puppet.memory(area.range);
    }
    return bytes;
  };
  const std::string before = code();
  begin_order(puppet, {order, {}});
  puppet.next_answer();
  // By then it is in its loop.
  constexpr size_t kUserTicksField = 14;
  const uint64_t ticks = stat_of(puppet.pid()).field(kUserTicksField);
  REQUIRE(eventually([&] { return stat_of(puppet.pid()).field(kUserTicksField) > ticks + 3; }));
  for (int i = 0; i < repetitions(500); ++i) REQUIRE(visit(puppet, true, 0) == (order == kSpin));
  File::open(proc_path(puppet.pid(), "mem"), O_WRONLY)
      .write_at(stop_spinning.value(), bytes_of("1"));
  CHECK(puppet.next_answer() == 0);
  CHECK(compare(code(), before) == "same");
}

}  // namespace
}  // namespace memimg::test
