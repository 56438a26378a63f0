#include "images/remote/credential_program.h"
#include "images/remote/docker_credentials.h"
#include "images/store/json_value.h"

namespace memimg {

RegistryLogin ask_credential_helper(const std::string& name, const std::string& server,
                                    const HttpSettings& settings) {
  const std::string program = "docker-credential-" + name;
  if (name.find('/') != std::string::npos)
    fail(ErrorCode::kInvalidArgument, "{} has a slash; name a helper that is on $PATH", program);
  const std::string text = ask_credential_program(program, {program, "get"}, server, settings);
  if (text.starts_with("credentials not found")) return {};
  const JsonValue answer = JsonValue::parse(text);
  if (!answer["Secret"].exists()) {
    fail(ErrorCode::kPermission, "{0} failed; see why with `echo {1} | {0} get`", program, server);
  }
  const std::string user = answer["Username"].text();
  const std::string secret = answer["Secret"].text();
  if (secret.empty()) return {};
  if (user == "<token>") return {.identity_token = secret, .source = program};
  return {.user = user, .password = secret, .source = program};
}

}  // namespace memimg
