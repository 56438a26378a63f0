// Mounting through libfuse, and the threads that take the kernel's requests.
#include "criu-mem/mount/fuse_mount.h"

#include <poll.h>
#include <sys/eventfd.h>

#include <array>
#include <cstdarg>
#include <thread>

#include "criu-mem/mount/fuse_requests.h"
#include "criu-mem/mount/janitor.h"

namespace memimg {
namespace {

// The last thing that libfuse would have printed on this thread.
thread_local std::array<char, 256> libfuse_said;

void keep_libfuse_quiet() {
  MEMIMG_LIBFUSE(fuse_set_log_func)
  ([](fuse_log_level /*level*/, const char* format, va_list arguments) {
    std::vsnprintf(libfuse_said.data(), libfuse_said.size(), format, arguments);
  });
  libfuse_said = {};
}

[[noreturn]] void fail_to_mount(const std::string& directory) {
  std::string_view why = libfuse_said.data();
  why = why.empty() ? "fusermount3 is absent or refused" : why.substr(0, why.find('\n'));
  fail(ErrorCode::kUnsupported, "cannot mount {}: {}; it needs /dev/fuse, and root or fusermount3",
       directory, why);
}

std::optional<dev_t> device_at(const std::string& path) {
  const auto status = cached_status_of(path);
  return status ? std::optional(status->st_dev) : std::nullopt;
}

// libfuse unmounts by path. After a lazy unmount by someone else, another mount can be there.
struct EndSession {
  std::string directory;
  std::optional<dev_t> device;

  void operator()(fuse_session* session) const {
    // Once the kernel has ended the connection, that call only frees memory.
    pollfd ended{MEMIMG_LIBFUSE(fuse_session_fd)(session), 0, 0};
    if (device && (poll(&ended, 1, 0) > 0 || device == device_at(directory)))
      MEMIMG_LIBFUSE(fuse_session_unmount)(session);
    MEMIMG_LIBFUSE(fuse_session_destroy)(session);
  }
};

class ServedMount final : public FuseMount {
 public:
  ServedMount(Tree& tree, const std::string& directory, const OnFault& on_fault)
      : requests_(tree, on_fault), janitor_(directory) {
    if (!stop_.is_open()) fail_errno("cannot create an eventfd");
    keep_libfuse_quiet();
    // Without allow_other, the kernel refuses every other user, root too.
    std::array<const char*, 3> words{"memimg", "-oro,nosuid,nodev,fsname=memimg,subtype=memimg"};
    fuse_args arguments{2, const_cast<char**>(words.data()), 0};
    const fuse_lowlevel_ops handlers = FuseRequests::handlers();
    // Later headers hide this function behind a macro.
    using NewSession = fuse_session*(fuse_args*, const fuse_lowlevel_ops*, size_t, void*);
    session_.reset(libfuse().find<NewSession>("fuse_session_new")(&arguments, &handlers,
                                                                  sizeof handlers, &requests_));
    MEMIMG_LIBFUSE(fuse_opt_free_args)(&arguments);
    if (!session_ || MEMIMG_LIBFUSE(fuse_session_mount)(session_.get(), directory.c_str()) != 0)
      fail_to_mount(directory);
    session_.get_deleter() = {directory, device_at(directory)};
    device_ = MEMIMG_LIBFUSE(fuse_session_fd)(session_.get());
    // A thread that waited in read() could not be stopped while anyone had a file open.
    fcntl(device_, F_SETFL, O_NONBLOCK);
    // Opening a level of a store takes a while, and should not hold up other readers.
    for (size_t i = std::clamp<size_t>(worker_limit(), 2, 4); i > 0; --i)
      workers_.emplace_back([this](const std::stop_token& stop) { serve(stop); });
  }

  bool await_end(std::chrono::milliseconds time) override {
    pollfd error{device_, 0, 0};
    return poll(&error, 1, static_cast<int>(time.count())) > 0;
  }

 private:
  void serve(const std::stop_token& stop) {
    const std::stop_callback wake(stop, [this] { eventfd_write(stop_.descriptor(), 1); });
    fuse_buf request{};
    while (!stop.stop_requested()) {
      const int size = MEMIMG_LIBFUSE(fuse_session_receive_buf)(session_.get(), &request);
      if (size > 0) {
        MEMIMG_LIBFUSE(fuse_session_process_buf)(session_.get(), &request);
      } else if (size == -EAGAIN || size == -EINTR) {
        std::array<pollfd, 2> news{{{device_, POLLIN, 0}, {stop_.descriptor(), POLLIN, 0}}};
        poll(news.data(), news.size(), -1);
      } else {
        break;
      }
    }
    std::free(request.mem);
  }

  FuseRequests requests_;
  Janitor janitor_;
  File stop_{eventfd(0, EFD_CLOEXEC), "an eventfd"};
  std::unique_ptr<fuse_session, EndSession> session_;
  int device_ = -1;
  std::vector<std::jthread> workers_;
};

}  // namespace

std::unique_ptr<FuseMount> FuseMount::start(Tree& tree, const std::string& directory,
                                            const OnFault& on_fault) {
  return std::make_unique<ServedMount>(tree, directory, on_fault);
}

}  // namespace memimg
