// The forms that times have in AWS's protocols, all in seconds since 1970.
#pragma once

#include <cstdint>
#include <optional>
#include <string>

namespace memimg {

int64_t seconds_now();
// 2013-05-24T00:00:00.000Z, or with an offset such as +02:00.
std::optional<int64_t> parse_iso_time(std::string_view text);
// Fri, 24 May 2013 00:00:00 GMT
std::optional<int64_t> parse_http_time(std::string_view text);
// 20130524T000000Z
std::string compact_time(int64_t time);

}  // namespace memimg
