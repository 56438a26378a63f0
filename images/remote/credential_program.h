#pragma once

#include "images/http/http_client.h"

namespace memimg {

// Runs `command` with `question` as its input, for at most the timeout, and returns its output.
// Messages call it `title`. Its own are dropped, as they may hold secrets.
std::string ask_credential_program(const std::string& title,
                                   const std::vector<std::string>& command,
                                   std::string_view question, const HttpSettings& settings);

}  // namespace memimg
