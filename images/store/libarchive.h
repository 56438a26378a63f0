#pragma once

#include <archive.h>

#include <functional>
#include <memory>

#include "images/store/stream.h"

namespace memimg {

// A libarchive reader, fed by C++ functions. It is C, so what they throw waits here for fail().
class Libarchive {
 public:
  struct Input {
    std::function<std::string_view()> take;
    // If it can: moves as lseek does, but never outside the input, and returns where it then is.
    std::function<uint64_t(int64_t offset, int whence)> seek = nullptr;
  };

  explicit Libarchive(std::string name);
  Libarchive(const Libarchive&) = delete;
  Libarchive& operator=(const Libarchive&) = delete;

  archive* get() const { return archive_.get(); }
  // Once its formats and filters are chosen. Returns whether it could.
  [[nodiscard]] bool open(Input input);
  // Throws the reason why the last call failed.
  [[noreturn]] void fail() const;

 private:
  template <typename Work>
  static int64_t guarded(void* opaque, const Work& work) noexcept;

  std::string name_;
  Input input_;
  std::exception_ptr input_failure_;
  std::unique_ptr<archive, int (*)(archive*)> archive_;
};

}  // namespace memimg
