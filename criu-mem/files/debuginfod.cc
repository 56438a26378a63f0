#include "criu-mem/files/debuginfod.h"

#include <elfutils/debuginfod.h>

#include "images/util/path.h"
#include "images/util/shared_library.h"

namespace memimg {

class Debuginfod::Client {
 public:
  explicit Client(const Progress& progress)
      : progress_(progress),
        client_(library_.find<decltype(debuginfod_begin)>("debuginfod_begin")(),
                library_.find<decltype(debuginfod_end)>("debuginfod_end")) {
    if (!client_) throw std::bad_alloc();
    library_.find<decltype(debuginfod_set_progressfn)>("debuginfod_set_progressfn")(client_.get(),
                                                                                    on_progress);
  }

  // The path of the file in the cache.
  std::optional<std::string> fetch(const std::string& build_id) {
    const auto find_executable =
        library_.find<decltype(debuginfod_find_executable)>("debuginfod_find_executable");
    char* path = nullptr;
    at_work = this;
    const int result =
        find_executable(client_.get(), reinterpret_cast<const unsigned char*>(build_id.data()),
                        static_cast<int>(build_id.size()), &path);
    at_work = nullptr;
    const File file(result, "");
    const std::unique_ptr<char, decltype(&free)> owned(path, free);
    if (stop_) std::rethrow_exception(stop_);
    if (result >= 0) return path;
    // The second is for a file that is over $DEBUGINFOD_MAXSIZE.
    if (result == -ENOENT || result == -EFBIG) return std::nullopt;
    fail(ErrorCode::kIo, "{}", std::generic_category().message(-result));
  }

 private:
  // It is called from C, so nothing may be thrown through it. Anything but 0 ends the transfer.
  static int on_progress(debuginfod_client* /*client*/, long done, long total) {
    if (at_work == nullptr) return 0;
    try {
      if (at_work->progress_ && !at_work->progress_(total > 0 ? done : 0, std::max(total, 0L)))
        fail(ErrorCode::kCancelled, "cancelled");
    } catch (...) {
      at_work->stop_ = std::current_exception();
    }
    return at_work->stop_ ? 1 : 0;
  }

  static inline thread_local Client* at_work = nullptr;

  const Progress& progress_;
  SharedLibrary library_{"libdebuginfod.so.1"};
  std::unique_ptr<debuginfod_client, decltype(&debuginfod_end)> client_;
  std::exception_ptr stop_;
};

Debuginfod::Debuginfod(Progress progress) : progress_(std::move(progress)) {
  const char* servers = secure_getenv(DEBUGINFOD_URLS_ENV_VAR);
  can_ask_ = servers != nullptr && servers[std::strspn(servers, " ")] != '\0';
}

Debuginfod::~Debuginfod() = default;

std::optional<Candidate> Debuginfod::find(const std::string& build_id,
                                          std::vector<std::string>& warnings) {
  constexpr size_t kLongestId = 64;
  if (!can_ask_ || build_id.empty() || build_id.size() > kLongestId) return std::nullopt;
  try {
    if (!client_) client_ = std::make_unique<Client>(progress_);
    const std::optional<std::string> path = client_->fetch(build_id);
    return path ? std::optional(Candidate{canonical_path(*path)}) : std::nullopt;
  } catch (const Error& error) {
    if (error.code() == ErrorCode::kCancelled) throw;
    can_ask_ = false;
    warnings.push_back(
        fmt::format("the servers in DEBUGINFOD_URLS cannot be asked for files: {}", error.what()));
    return std::nullopt;
  }
}

}  // namespace memimg
