#include "images/store/libarchive.h"

#include "images/util/text.h"

namespace memimg {

Libarchive::Libarchive(std::string name)
    : name_(std::move(name)), archive_(archive_read_new(), archive_read_free) {
  if (!archive_) throw std::bad_alloc();
}

template <typename Work>
int64_t Libarchive::guarded(void* opaque, const Work& work) noexcept {
  auto& self = *static_cast<Libarchive*>(opaque);
  try {
    if (!self.input_failure_) return static_cast<int64_t>(work(self.input_));
  } catch (...) {
    self.input_failure_ = std::current_exception();
  }
  return ARCHIVE_FATAL;
}

bool Libarchive::open(Input input) {
  input_ = std::move(input);
  archive_read_set_callback_data(get(), this);
  archive_read_set_read_callback(get(), [](archive*, void* opaque, const void** block) {
    return static_cast<la_ssize_t>(guarded(opaque, [&](const Input& from) {
      const std::string_view bytes = from.take();
      *block = bytes.data();
      return bytes.size();
    }));
  });
  if (input_.seek) {
    archive_read_set_seek_callback(get(), [](archive*, void* opaque, int64_t offset, int whence) {
      return guarded(opaque, [&](const Input& from) { return from.seek(offset, whence); });
    });
    archive_read_set_skip_callback(get(), [](archive*, void* opaque, int64_t wanted) {
      return guarded(opaque, [&](const Input& from) {
        const uint64_t before = from.seek(0, SEEK_CUR);
        return from.seek(wanted, SEEK_CUR) - before;
      });
    });
  }
  return archive_read_open1(get()) == ARCHIVE_OK;
}

void Libarchive::fail() const {
  if (input_failure_) std::rethrow_exception(input_failure_);
  if (archive_errno(get()) == ENOMEM) throw system_error(ENOMEM, "cannot read " + name_);
  const char* text = archive_error_string(get());
  const std::string cause = text == nullptr ? "it cannot be unpacked" : text;
  // It has no code for what is sound but beyond it, such as an encrypted zip.
  for (const char* word : {"unsupported", "not supported", "encrypted", "passphrase"}) {
    if (lower_case(cause).find(word) != std::string::npos)
      memimg::fail(ErrorCode::kUnsupported, "cannot unpack {}: {}; unpack it first", name_, cause);
  }
  fail_corrupt(name_, "{}", cause);
}

}  // namespace memimg
