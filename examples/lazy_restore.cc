// Restore tooling in small: maps a checkpoint's memory at once, and loads each page when it is
// first touched.
//
//   lazy_restore SOURCE ADDRESS LENGTH
//
// It maps the whole mapping that holds ADDRESS, writes LENGTH bytes from there to stdout by plain
// memory reads, and says how few pages that took.
#include <fcntl.h>
#include <linux/userfaultfd.h>
#include <poll.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <atomic>
#include <iostream>
#include <system_error>
#include <thread>

#include <memimg/snapshot.h>

namespace {

long checked(long result, const char* what) {
  if (result < 0) throw std::system_error(errno, std::generic_category(), what);
  return result;
}

class LazyMapping {
 public:
  LazyMapping(memimg::Memory memory, memimg::Range range)
      : memory_(std::move(memory)),
        range_(range),
        faults_(static_cast<int>(
            checked(syscall(SYS_userfaultfd, O_CLOEXEC | O_NONBLOCK | UFFD_USER_MODE_ONLY),
                    "userfaultfd"))),
        // A real restorer would put it at range.start, in a process that has nothing there.
        base_(static_cast<char*>(mmap(nullptr, range.size(), PROT_READ | PROT_WRITE,
                                      MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0))) {
    checked(base_ == MAP_FAILED ? -1 : 0, "mmap");
    uffdio_api api{UFFD_API, 0, 0};
    checked(ioctl(faults_, UFFDIO_API, &api), "UFFDIO_API");
    uffdio_register request{
        {reinterpret_cast<uintptr_t>(base_), range.size()}, UFFDIO_REGISTER_MODE_MISSING, 0};
    checked(ioctl(faults_, UFFDIO_REGISTER, &request), "UFFDIO_REGISTER");
    server_ = std::jthread([this](const std::stop_token& stop) { serve(stop); });
  }
  LazyMapping(const LazyMapping&) = delete;
  LazyMapping& operator=(const LazyMapping&) = delete;
  ~LazyMapping() {
    server_ = {};
    munmap(base_, range_.size());
    close(faults_);
  }

  const char* at(memimg::Address address) const { return base_ + (address - range_.start); }
  size_t pages_loaded() const { return pages_loaded_; }

 private:
  void serve(const std::stop_token& stop) {
    std::vector<std::byte> page(getpagesize());
    while (!stop.stop_requested()) {
      pollfd readable{faults_, POLLIN, 0};
      uffd_msg fault{};
      if (poll(&readable, 1, 50) <= 0 || read(faults_, &fault, sizeof fault) != sizeof fault)
        continue;
      const uint64_t offset = (fault.arg.pagefault.address - reinterpret_cast<uintptr_t>(base_)) /
                              page.size() * page.size();
      try {
        memory_.read(range_.start + offset, page);
      } catch (const memimg::Error& error) {
        // The page is missing or damaged. Zeros would be a lie, and the reader cannot go on.
        std::cerr << "lazy_restore: " << error.what() << '\n';
        _exit(1);
      }
      ++pages_loaded_;
      uffdio_copy copy{reinterpret_cast<uintptr_t>(base_ + offset),
                       reinterpret_cast<uintptr_t>(page.data()), page.size(), 0, 0};
      ioctl(faults_, UFFDIO_COPY, &copy);
    }
  }

  memimg::Memory memory_;
  memimg::Range range_;
  int faults_;
  char* base_;
  std::atomic<size_t> pages_loaded_ = 0;
  std::jthread server_;
};

}  // namespace

int main(int argc, char** argv) try {
  if (argc != 4) throw std::invalid_argument("usage: lazy_restore SOURCE ADDRESS LENGTH");
  const auto snapshot = memimg::Snapshot::open(argv[1]);
  const memimg::Address address(std::stoull(argv[2], nullptr, 0));
  const size_t length = std::stoull(argv[3], nullptr, 0);
  const memimg::Mapping* mapping = snapshot.process().mapping_at(address);
  if (mapping == nullptr || length > mapping->range.end - address)
    throw std::invalid_argument("no one mapping holds all of that");

  const LazyMapping lazy(snapshot.memory(), mapping->range);
  // Copied first, because only faults in user mode are served.
  std::cout << std::string(lazy.at(address), length);
  std::cerr << "loaded " << lazy.pages_loaded() << " of " << mapping->range.size() / getpagesize()
            << " pages\n";
  return 0;
} catch (const std::exception& error) {
  std::cerr << "lazy_restore: " << error.what() << '\n';
  return 1;
}
