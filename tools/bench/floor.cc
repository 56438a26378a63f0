// The floors: the least work that a dump could do, on all cores.
//
//   bench_floor PID hash        process_vm_readv into a reused buffer, and XXH3-128 of each page
//   bench_floor PID copy FILE   that read, and pwrite to the page cache
//
// It reads the resident private memory of the target, as /proc/PID/pagemap lists it, and prints the
// milliseconds that took; finding those pages is not counted. It shares no code with memimg.
#include <fcntl.h>
#include <sys/uio.h>
#include <unistd.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

#include <atomic>
#include <bit>
#include <chrono>
#include <fstream>
#include <iostream>
#include <thread>
#include <vector>

namespace {

constexpr size_t kChunkBytes = 256 << 10;

struct Chunk {
  uint64_t address;
  size_t size;
  off_t file_offset;
};

std::vector<Chunk> find_chunks(const std::string& pid) {
  const size_t page = getpagesize();
  std::ifstream maps("/proc/" + pid + "/maps");
  const int pagemap = open(("/proc/" + pid + "/pagemap").c_str(), O_RDONLY | O_CLOEXEC);
  std::vector<Chunk> chunks;
  off_t total = 0;
  for (std::string line; std::getline(maps, line);) {
    if (line.find(" rw-p ") == std::string::npos) continue;
    const uint64_t start = std::stoull(line, nullptr, 16);
    std::vector<uint64_t> entries(
        (std::stoull(line.substr(line.find('-') + 1), nullptr, 16) - start) / page);
    if (pread(pagemap, entries.data(), entries.size() * 8, static_cast<off_t>(start / page * 8)) <
        0)
      continue;
    for (size_t i = 0; i < entries.size(); ++i) {
      if (entries[i] >> 63 == 0) continue;
      const uint64_t address = start + i * page;
      if (chunks.empty() || chunks.back().address + chunks.back().size != address ||
          chunks.back().size == kChunkBytes) {
        chunks.push_back({address, 0, total});
      }
      chunks.back().size += page;
      total += static_cast<off_t>(page);
    }
  }
  return chunks;
}

}  // namespace

int main(int argc, char** argv) {
  if (argc < 3) return 2;
  const std::vector<Chunk> chunks = find_chunks(argv[1]);
  const int pid = std::stoi(argv[1]);
  const int out = argc > 3 ? open(argv[3], O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600) : -1;
  const size_t page = getpagesize();
  std::atomic<size_t> next = 0;
  std::atomic<uint64_t> digest = 0;
  std::atomic<bool> failed = argc > 3 && out < 0;
  const auto work = [&] {
    std::vector<char> storage(kChunkBytes + page);
    char* buffer = storage.data() + (page - std::bit_cast<uintptr_t>(storage.data()) % page);
    uint64_t sum = 0;
    for (size_t i = next++; i < chunks.size(); i = next++) {
      const iovec local{buffer, chunks[i].size};
      const iovec remote{std::bit_cast<void*>(chunks[i].address), chunks[i].size};
      // The probe's page comes and goes, so only a long read must succeed.
      if (process_vm_readv(pid, &local, 1, &remote, 1, 0) < 0 && local.iov_len == kChunkBytes)
        failed = true;
      if (out >= 0 && pwrite(out, buffer, local.iov_len, chunks[i].file_offset) < 0) failed = true;
      for (size_t at = 0; out < 0 && at < local.iov_len; at += page)
        sum += XXH3_128bits(buffer + at, page).low64;
    }
    digest += sum;
  };
  const auto start = std::chrono::steady_clock::now();
  {
    std::vector<std::jthread> others(std::thread::hardware_concurrency() - 1);
    for (std::jthread& thread : others) thread = std::jthread(work);
    work();
  }
  std::cout
      << std::chrono::duration<double, std::milli>(std::chrono::steady_clock::now() - start).count()
      << ' ' << digest << '\n';
  return failed ? 1 : 0;
}
