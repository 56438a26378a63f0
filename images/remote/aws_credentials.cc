#include "images/remote/aws_credentials.h"

#include <numeric>

#include "images/remote/aws_profile.h"
#include "images/remote/aws_time.h"
#include "images/remote/credential_program.h"
#include "images/store/json_value.h"
#include "images/util/environment.h"

namespace memimg {
namespace {

// Nothing if it has neither half of a key.
std::optional<AwsCredentials> if_given(AwsCredentials found) {
  if (found.key_id.empty() && found.secret.empty()) return std::nullopt;
  if (found.key_id.empty() || found.secret.empty()) {
    fail(ErrorCode::kInvalidArgument,
         "{} gives only one of an access key's id and its secret; give both", found.origin);
  }
  // These go into headers.
  if (std::ranges::any_of(found.key_id + found.token, [](unsigned char c) { return c <= ' '; })) {
    fail(ErrorCode::kInvalidArgument,
         "{} gives an access key or a token with a space or a line break in it; remove that",
         found.origin);
  }
  return found;
}

std::optional<AwsCredentials> keys_in(const AwsSection& section, const std::string& origin) {
  return if_given({section["aws_access_key_id"], section["aws_secret_access_key"],
                   section["aws_session_token"], origin});
}

[[noreturn]] void fail_unsupported_source(const std::string& setting) {
  fail(ErrorCode::kUnsupported,
       "memimg cannot get AWS credentials through {}; put those that `aws configure "
       "export-credentials` prints in the environment, or run it as another profile's "
       "credential_process",
       setting);
}

AwsCredentials run_credential_process(const AwsProfile& profile, const HttpSettings& settings) {
  const std::string title = "the credential_process of the profile " + profile.name;
  const JsonValue answer = JsonValue::parse(ask_credential_program(
      title, {"/bin/sh", "-c", "exec " + profile["credential_process"]}, "", settings));
  const std::optional<AwsCredentials> found =
      if_given({answer["AccessKeyId"].text(), answer["SecretAccessKey"].text(),
                answer["SessionToken"].text(), title, parse_iso_time(answer["Expiration"].text())});
  if (!found || answer["Version"].number() != 1U)
    fail(ErrorCode::kPermission, "{} gave no credentials of version 1; run it to see why", title);
  return *found;
}

AwsCredentials find_aws_credentials(const HttpSettings& settings) {
  if (auto found = if_given({environment_variable("AWS_ACCESS_KEY_ID"),
                             environment_variable("AWS_SECRET_ACCESS_KEY"),
                             environment_variable("AWS_SESSION_TOKEN"), "the environment"}))
    return *found;
  const AwsProfile profile = AwsProfile::read();
  const std::string origin = "the profile " + profile.name;
  for (const char* key : {"role_arn", "sso_session", "sso_start_url", "login_session"}) {
    if (!profile[key].empty()) fail_unsupported_source(fmt::format("{} in {}", key, origin));
  }
  if (auto found = keys_in(profile.credentials, origin)) return *found;
  if (!profile["credential_process"].empty()) return run_credential_process(profile, settings);
  if (auto found = keys_in(profile.config, origin)) return *found;
  for (const std::string name :
       {"AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_CONTAINER_CREDENTIALS_FULL_URI",
        "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI"}) {
    if (!environment_variable(name).empty()) fail_unsupported_source("$" + name);
  }
  return {};
}

}  // namespace

AwsCredentials AwsCredentialSource::current() {
  const std::lock_guard lock(mutex_);
  return found_ && seconds_now() < renew_at_ ? *found_ : find_anew();
}

bool AwsCredentialSource::replace(const AwsCredentials& refused) {
  const std::lock_guard lock(mutex_);
  return found_ != refused || find_anew() != refused;
}

const AwsCredentials& AwsCredentialSource::find_anew() {
  constexpr int64_t kSecondsToSpare = 300;
  const AwsCredentials& found = found_.emplace(find_aws_credentials(settings_));
  // Those with a short life get half of it, so that the program is not run for each request.
  renew_at_ = found.expiry ? std::max(*found.expiry - kSecondsToSpare,
                                      std::midpoint(seconds_now(), *found.expiry))
                           : INT64_MAX;
  return found;
}

}  // namespace memimg
