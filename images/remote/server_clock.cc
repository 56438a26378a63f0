#include "images/remote/server_clock.h"

#include "images/remote/aws_time.h"

namespace memimg {

void ServerClock::note(const HttpResponse& response) {
  const std::optional<int64_t> date = parse_http_time(response.header("date"));
  // A cache repeats an old date, and says so by giving an age.
  if (!date || response.is_from_elsewhere || response.headers.contains("age")) return;
  const std::chrono::seconds lead(seconds_now() - *date);
  if (abs(lead - local_lead()) <= kTolerance) return;
  local_lead_ = abs(lead) > kTolerance ? lead : std::chrono::seconds(0);
}

}  // namespace memimg
