#include "images/remote/aws_endpoint.h"

#include "images/util/environment.h"
#include "images/util/fail.h"
#include "images/util/text.h"

namespace memimg {
namespace {

std::string first_that_is_set(std::initializer_list<std::string> choices) {
  for (const std::string& choice : choices) {
    if (!choice.empty()) return choice;
  }
  return "";
}

HttpUrl parse_endpoint(const std::string& text) {
  std::optional<HttpUrl> url = HttpUrl::parse(text);
  // It is not quoted back, as it may have a password.
  if (!url || url->target.find('?') != std::string::npos) {
    fail(ErrorCode::kInvalidArgument,
         "the endpoint for S3 is not https://HOST[:PORT]; check $AWS_ENDPOINT_URL and the "
         "profile's endpoint_url");
  }
  if (url->target.ends_with('/')) url->target.pop_back();
  return std::move(*url);
}

}  // namespace

AwsEndpoint AwsEndpoint::configured(const AwsProfile& profile) {
  AwsEndpoint endpoint{
      first_that_is_set({environment_variable("AWS_REGION"),
                         environment_variable("AWS_DEFAULT_REGION"), profile["region"],
                         "us-east-1"}),
      first_that_is_set({environment_variable("AWS_ENDPOINT_URL_S3"),
                         environment_variable("AWS_ENDPOINT_URL"),
                         profile.services["s3.endpoint_url"], profile["endpoint_url"]}),
      profile["s3.addressing_style"]};
  if (lower_case(environment_variable("AWS_IGNORE_CONFIGURED_ENDPOINT_URLS",
                                      profile["ignore_configured_endpoint_urls"])) == "true")
    endpoint.custom_url.clear();
  if (!is_host_label(lower_case(endpoint.region))) {
    fail(ErrorCode::kInvalidArgument, "{} is not the name of a region; check $AWS_REGION",
         endpoint.region);
  }
  return endpoint;
}

HttpUrl AwsEndpoint::url_of(const std::string& bucket, const std::string& key) const {
  HttpUrl url = custom_url.empty() ? HttpUrl{true,
                                             fmt::format("s3.{}.amazonaws.com{}", region,
                                                         region.starts_with("cn-") ? ".cn" : ""),
                                             ""}
                                   : parse_endpoint(custom_url);
  const bool prefers_host =
      addressing_style == "virtual" || (custom_url.empty() && addressing_style != "path");
  // A certificate's wildcard covers one label, so a bucket with dots goes in the path.
  const bool is_in_host = prefers_host && is_host_label(bucket);
  if (is_in_host) {
    url.host.insert(0, bucket + ".");
  } else {
    url.target += "/" + bucket;
  }
  if (is_in_host || !key.empty()) url.target += "/" + escape_for_url(key, "/");
  return url;
}

bool is_host_label(std::string_view text) {
  constexpr size_t kLongestLabel = 63;
  return !text.empty() && text.size() <= kLongestLabel && text.front() != '-' &&
         text.back() != '-' &&
         text.find_first_not_of("abcdefghijklmnopqrstuvwxyz0123456789-") == std::string_view::npos;
}

}  // namespace memimg
