#include "criu-mem/capture/survey/own_page.h"

#include <sys/mman.h>
#include <unistd.h>

namespace memimg {

OwnPage::OwnPage(const File& file, uint64_t offset)
    : start_(mmap(nullptr, getpagesize(), PROT_READ, MAP_PRIVATE, file.descriptor(),
                  static_cast<off_t>(offset))) {}

OwnPage::~OwnPage() {
  if (start_ != MAP_FAILED) munmap(start_, getpagesize());
}

std::string OwnPage::read() const {
  std::string bytes(getpagesize(), '\0');
  const iovec to{bytes.data(), bytes.size()};
  const iovec from{start_, bytes.size()};
  return process_vm_readv(getpid(), &to, 1, &from, 1, 0) == std::ssize(bytes) ? bytes : "";
}

std::string overrun_last_page(const File& file) {
  const uint64_t size = file.size();
  const uint64_t start = round_down(size, getpagesize());
  // Mapping a hole in shared memory would allocate it.
  if (file.data_ranges({Address(start), Address(size)}).empty()) return {};
  const std::string page = OwnPage(file, start).read();
  return page.empty() || all_zero(bytes_of(page).subspan(size - start)) ? "" : page;
}

}  // namespace memimg
