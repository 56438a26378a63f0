#include "test/support/puppet.h"

#include <sys/ipc.h>

#include <sstream>

namespace memimg::test {
namespace {

Words followed_by(Words words, const std::string& last) {
  words.push_back(last);
  return words;
}

}  // namespace

std::string proc_file(int pid, const std::string& name) {
  return read_file(fmt::format("/proc/{}/{}", pid, name));
}

std::string memory_of(int pid, Range range) {
  return File::open(fmt::format("/proc/{}/mem", pid))
      .read_string_at(range.start.value(), range.size());
}

std::string status_field(int pid, const std::string& key) {
  const std::string status = proc_file(pid, "status");
  const size_t start =
      status.find_first_not_of(" \t", status.find("\n" + key + ":") + key.size() + 2);
  return status.substr(start, status.find('\n', start) - start);
}

char state_of(int pid) { return status_field(pid, "State")[0]; }

std::vector<int> threads_of(int pid) {
  std::vector<int> tids;
  for (const std::string& name : list_directory(fmt::format("/proc/{}/task", pid)))
    tids.push_back(std::stoi(name));
  return tids;
}

void await_rest(int pid) {
  REQUIRE(eventually([&] {
    return std::ranges::all_of(
        threads_of(pid), [](int tid) { return state_of(tid) == 'S' || state_of(tid) == 'Z'; });
  }));
}

std::string pattern(uint64_t size, uint64_t seed) {
  std::string bytes(size, '\0');
  for (uint64_t i = 0; i < size / sizeof seed; ++i)
    store(bytes, i * sizeof seed, pattern_word(seed, i));
  return bytes;
}

Truth truth_of(int pid) {
  Truth truth;
  std::istringstream maps(proc_file(pid, "maps"));
  for (std::string line; std::getline(maps, line);) {
    if (contains(line, "[vvar") || contains(line, "[vsyscall]") ||
        (contains(line, "---p") && contains(line, " /")))
      continue;
    const Range range{Address(std::stoull(line, nullptr, 16)),
                      Address(std::stoull(line.substr(line.find('-') + 1), nullptr, 16))};
    truth.emplace_back(range, memory_of(pid, range));
  }
  return truth;
}

void check_matches(const Snapshot& snapshot, const Truth& truth, int pid) {
  for (const auto& [range, bytes] : truth) {
    CAPTURE(range);
    REQUIRE(compare(read_memory(snapshot, range, pid), bytes) == "same");
  }
}

// The kernel writes a thread's processor number to its rseq area whenever it resumes, and that
// would make its memory differ from a capture that is right.
Puppet::Puppet(Words launcher, const std::string& directory, const std::string& program)
    : Child((launcher.insert(launcher.begin(), {"env", "GLIBC_TUNABLES=glibc.pthread.rseq=0"}),
             followed_by(launcher, program)),
            directory) {
  next_answer();
  await_rest(pid());
}

int64_t Puppet::next_answer() const {
  const std::string answer = receive(sizeof(int64_t));
  REQUIRE(answer.size() == sizeof(int64_t));
  return load<int64_t>(answer, 0);
}

int64_t Puppet::order(PuppetOrder what, const std::vector<uint64_t>& arguments) const {
  PuppetRequest request{what, {}};
  std::ranges::copy(arguments, request.arguments);
  send(text_of(object_bytes(request)));
  const int64_t answer = next_answer();
  // Its stack changes until it is back in read().
  if (what != kSpin) REQUIRE(eventually([&] { return state_of(pid()) != 'R'; }));
  return answer;
}

Address Puppet::put(std::string_view bytes) const {
  const Address scratch(order(kScratch));
  File::open(fmt::format("/proc/{}/mem", pid()), O_WRONLY)
      .write_at(scratch.value(), bytes_of(std::string(bytes) + '\0'));
  return scratch;
}

int Puppet::open(const std::string& path, int flags) const {
  return static_cast<int>(call(SYS_openat, AT_FDCWD, put(path), flags));
}

Address Puppet::reserve(uint64_t size) {
  return std::exchange(next_free_, next_free_ + round_up(size + kPage, 2 * kMiB));
}

Range Puppet::map(uint64_t size, int flags, int descriptor, int protection) {
  return Range::of(
      Address(call(SYS_mmap, reserve(size), size, protection, flags | MAP_FIXED, descriptor, 0)),
      size);
}

Range Puppet::map_filled(uint64_t size, uint64_t seed, int flags) {
  const Range range = map(size, flags);
  fill(range, seed);
  return range;
}

Range Puppet::map_memfd(uint64_t size, int flags) {
  const auto descriptor = static_cast<int>(call(SYS_memfd_create, put("scratch"), 0));
  call(SYS_ftruncate, descriptor, size);
  return map(size, flags, descriptor);
}

Range Puppet::map_sysv(uint64_t size) {
  const int64_t segment = call(SYS_shmget, IPC_PRIVATE, size, 0600);
  const Address start(call(SYS_shmat, segment, reserve(size), 0));
  call(SYS_shmctl, segment, IPC_RMID, 0);
  return Range::of(start, size);
}

int Puppet::fork_filling(Range range, uint64_t seed) const {
  const auto child = static_cast<int>(order(kFork, {range.start.value(), range.size(), seed}));
  await_rest(child);
  return child;
}

void Puppet::mutate(Range arena, std::mt19937_64& random) {
  const uint64_t total = arena.size() / kPage;
  const uint64_t count = 1 + random() % (random() % 4 == 0 ? total / 4 : 3);
  const Range range = pages(arena, random() % (total - count + 1), count);
  const auto map_over = [&](int flags) {
    call(SYS_mmap, range.start, range.size(), PROT_READ | PROT_WRITE,
         flags | MAP_ANONYMOUS | MAP_FIXED, -1, 0);
  };
  switch (random() % 10) {
    case 0:
      return advise(range, MADV_DONTNEED);
    case 1:
      return map_over(MAP_PRIVATE);
    case 2:
      return map_over(MAP_SHARED);
    case 3:
      call(SYS_mprotect, range.start, range.size(), PROT_NONE);
      return;
    case 4:
      call(SYS_mremap, map_filled(range.size(), random() % 8).start, range.size(), range.size(),
           MREMAP_MAYMOVE | MREMAP_FIXED, range.start);
      return;
    default:
      // Few seeds, so that equal pages and zero pages are common.
      call(SYS_mprotect, range.start, range.size(), PROT_READ | PROT_WRITE);
      fill(range, random() % 8);
  }
}

Debuggee::Debuggee(const std::string& program, const std::string& plugin)
    : Child(program.ends_with("-32") ? Words{program} : Words{program, plugin}) {
  REQUIRE(receive(1) == "\n");
  await_rest(pid());
}

}  // namespace memimg::test
