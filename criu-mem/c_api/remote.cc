// To and from a registry or a bucket.
#include "criu-mem/c_api/checkpoint.h"

using namespace memimg;
using namespace memimg::c_api;

namespace memimg::c_api {

memimg_push_result c_push_result(Arena& arena, const PushResult& pushed) {
  return {.url = arena.text(pushed.url),
          .digest = arena.text(pushed.digest),
          .levels = pushed.levels,
          .levels_sent = pushed.levels_sent,
          .bytes_sent = pushed.bytes_sent,
          .warnings = arena.texts(pushed.warnings),
          .warning_count = pushed.warnings.size()};
}

}  // namespace memimg::c_api

memimg_status memimg_push(const char* source, const char* url, const memimg_options* options,
                          const memimg_push_result** result) {
  return with_result(result, [&](Arena& arena) {
    const memimg_options given = read_options(options);
    return c_push_result(arena, push(required(source), required(url),
                                     {.recipients = recipients_of(given.remote),
                                      .remote = remote_of(given.remote),
                                      .progress = progress_of(given)}));
  });
}

memimg_status memimg_pull(const char* url, const char* directory, const memimg_options* options,
                          const memimg_pull_result** result) {
  return with_result(result, [&](Arena& arena) {
    const memimg_options given = read_options(options, MEMIMG_PULL_NO_SYNC);
    const PullResult pulled = pull(
        required(url), required(directory),
        {remote_of(given.remote), (given.flags & MEMIMG_PULL_NO_SYNC) == 0, progress_of(given)});
    return memimg_pull_result{pulled.levels, pulled.bytes_fetched, arena.texts(pulled.warnings),
                              pulled.warnings.size()};
  });
}

memimg_status memimg_list(const char* url, const memimg_options* options,
                          const memimg_list_result** result) {
  return with_result(result, [&](Arena& arena) {
    const PushedListing listing =
        list_pushed(required(url), remote_of(read_options(options).remote));
    const auto c_pushed = [&](const PushedCheckpoint& one) {
      return memimg_pushed{.url = arena.text(one.url),
                           .digest = arena.text(one.digest),
                           .time_ns = std::chrono::nanoseconds(one.time.time_since_epoch()).count(),
                           .levels = one.levels,
                           .size = one.size,
                           .level_size = one.level_size,
                           .encrypted = one.encrypted};
    };
    return memimg_list_result{arena.list(listing.checkpoints, c_pushed), listing.checkpoints.size(),
                              arena.texts(listing.warnings), listing.warnings.size()};
  });
}
