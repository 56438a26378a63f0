#include "images/remote/aws_profile.h"

#include "images/util/environment.h"
#include "images/util/file.h"
#include "images/util/saved_text.h"
#include "images/util/text.h"

namespace memimg {
namespace {

using AwsSections = std::map<std::string, AwsSection>;

std::string_view without_blanks(std::string_view text) {
  text.remove_prefix(std::min(text.find_first_not_of(" \t"), text.size()));
  return text.substr(0, text.find_last_not_of(" \t") + 1);
}

std::string_view without_comment(std::string_view value) {
  for (const char* start : {" #", " ;", "\t#", "\t;"}) value = value.substr(0, value.find(start));
  return value;
}

// "profile NAME" for any spelling of "[ profile  "NAME" ]".
std::string section_title(std::string_view line) {
  std::string_view rest = without_blanks(line.substr(1, line.find(']') - 1));
  const std::string first(take_word(rest));
  rest = without_blanks(rest);
  return rest.empty() ? first : first + " " + std::string(between(rest, "\"", "\"").value_or(rest));
}

AwsSections parse_aws_sections(std::string_view text) {
  AwsSections sections;
  AwsSection* section = nullptr;
  std::string outer;  // The last setting that is not nested, and its indentation.
  size_t outer_indent = 0;
  while (!text.empty()) {
    const std::string_view whole = take_until(text, '\n');
    const std::string_view line = without_blanks(whole);
    if (line.starts_with('[')) {
      section = &sections[section_title(line)];
      outer.clear();
      continue;
    }
    const size_t equals = line.find_first_of("=:");
    if (section == nullptr || equals == std::string_view::npos || line[0] == '#' || line[0] == ';')
      continue;
    std::string key = lower_case(std::string(without_blanks(line.substr(0, equals))));
    const size_t indent = whole.find_first_not_of(" \t");
    if (!outer.empty() && indent > outer_indent && (*section)[outer].empty()) {
      key.insert(0, outer + ".");
    } else {
      outer = key;
      outer_indent = indent;
    }
    const std::string_view value = line.substr(equals + 1);
    section->values[key] =
        without_blanks(key == "credential_process" ? value : without_comment(value));
  }
  return sections;
}

AwsSections read_aws_sections(const std::string& variable, const std::string& usual_name) {
  std::string path = environment_variable(variable, "~/.aws/" + usual_name);
  if (path.starts_with("~/")) path.replace(0, 1, home_directory());
  const std::optional<struct stat> status = status_of(path);
  if (!status || !S_ISREG(status->st_mode)) return {};
  return parse_aws_sections(decode_saved_text(File::open(path).read_to_end()));
}

}  // namespace

std::string AwsSection::operator[](const std::string& key) const {
  const auto found = values.find(key);
  return found == values.end() ? "" : found->second;
}

AwsProfile AwsProfile::read() {
  AwsSections config = read_aws_sections("AWS_CONFIG_FILE", "config");
  AwsSections credentials = read_aws_sections("AWS_SHARED_CREDENTIALS_FILE", "credentials");
  const std::string name =
      environment_variable("AWS_PROFILE", environment_variable("AWS_DEFAULT_PROFILE", "default"));
  std::string title = "profile " + name;
  if (!config.contains(title) && name == "default") {
    title = name;
  } else if (!config.contains(title) && !credentials.contains(name)) {
    fail(ErrorCode::kInvalidArgument,
         "AWS's profile {} is in neither its config file nor its credentials file; check "
         "$AWS_PROFILE",
         name);
  }
  AwsProfile profile{name, config[title], credentials[name], {}};
  profile.services = config["services " + profile["services"]];
  return profile;
}

std::string AwsProfile::operator[](const std::string& key) const {
  return credentials[key].empty() ? config[key] : credentials[key];
}

}  // namespace memimg
