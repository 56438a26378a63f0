#pragma once

#include <memimg/remote.h>

#include "images/remote/pusher.h"

namespace memimg {

// Checks the URL and the recipients, and sends no request.
Pusher make_pusher(const RemoteUrl& url, const std::vector<std::string>& recipients,
                   const RemoteOptions& options);

// The chain in a directory, without what of it is at a URL.
std::shared_ptr<Chain> open_to_push(const std::string& place);

PushResult result_of(Pusher::Outcome outcome, const RemoteUrl& url,
                     std::chrono::steady_clock::time_point start);

}  // namespace memimg
