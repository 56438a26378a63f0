#include "images/remote/notes.h"

#include <unistd.h>

#include <filesystem>

#include "images/crypto/primitives.h"
#include "images/runs/pending_file.h"
#include "images/util/environment.h"
#include "images/util/path.h"
#include "images/util/text.h"

namespace memimg {

Notes::Notes(const std::string& name) : folder_(join_path(cache_directory(), "memimg/" + name)) {}

std::string Notes::path_of(const std::string& key) const {
  return join_path(folder_, to_hex(sha256(bytes_of(key))));
}

std::optional<std::string> Notes::read(const std::string& key) const try {
  const File file = File::open_regular(path_of(key));
  // A note may allow a fetch, so only one's own counts.
  return file.status().st_uid == geteuid() ? std::optional(file.read_to_end()) : std::nullopt;
} catch (const Error&) {
  return std::nullopt;
}

void Notes::write(const std::string& key, std::string_view text) const try {
  std::error_code ignored;
  std::filesystem::create_directories(folder_, ignored);
  const PendingFile pending(path_of(key));
  pending.file().write(bytes_of(text));
  pending.publish();
} catch (const Error&) {
  // The next run does without it.
}

void Notes::remove(const std::string& key) const { unlink(path_of(key).c_str()); }

void Notes::remove_old() const try {
  constexpr int64_t kWeekNs = std::chrono::nanoseconds(std::chrono::weeks(1)).count();
  for (const std::string& name : list_directory(folder_)) {
    const std::string path = join_path(folder_, name);
    if (const auto status = status_of(path); status && modified_ns(*status) < now_ns() - kWeekNs)
      unlink(path.c_str());
  }
} catch (const Error&) {
  // There are none.
}

}  // namespace memimg
